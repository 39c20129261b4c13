//! The flag that names a shared store.

use bdisk_server::StoreUrl;

#[derive(clap::Args)]
pub(crate) struct StoreFlag {
    /// Keep the database in PostgreSQL, where several servers can share it: postgres://USER@HOST/DATABASE
    // Text, since clap would quote a URL that does not parse, password and all.
    #[arg(long, value_name = "URL", env = "BDISK_STORE", hide_env_values = true)]
    store: Option<String>,
}

impl StoreFlag {
    pub(crate) fn url(&self) -> anyhow::Result<Option<StoreUrl>> {
        Ok(self.store.as_deref().filter(|url| !url.is_empty()).map(str::parse).transpose()?)
    }
}
