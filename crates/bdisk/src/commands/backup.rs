//! `bdisk backup`: a running server's database and keys, into a file.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};
use bdisk_server::backup;
use bdisk_wire::uplink::{Admin, Reply, Request};
use tempfile::NamedTempFile;

use crate::connect::Reach;
use crate::exit::bad_input;
use crate::output::Output;
use crate::runtime::stop_signal;
use crate::uplink_client::{UNEXPECTED_REPLY, UplinkClient};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to put it. The file holds the server's keys, and replaces an older one only once it is whole
    file: PathBuf,
    #[command(flatten)]
    reach: Reach,
}

pub(crate) async fn run(Args { file, reach }: Args, out: Output) -> anyhow::Result<()> {
    // Caught, so that the draft is removed.
    let stop = stop_signal();
    let cannot_write = || format!("cannot write {}", file.display());
    let mut draft =
        draft_of(&file).map_err(|cause| bad_input(format!("{}: {cause}", cannot_write())))?;
    let download = async {
        let mut client = UplinkClient::open(&reach).await?;
        let mut reply = client.call(Request::Admin(Admin::Backup)).await?;
        while let Reply::Chunk(chunk) = &reply {
            draft.as_file_mut().write_all(chunk).with_context(cannot_write)?;
            reply = client.next_reply().await?;
        }
        anyhow::ensure!(reply == Reply::Done, UNEXPECTED_REPLY);
        Ok(())
    };
    tokio::select! {
        () = stop => bail!("interrupted; {} is as it was", file.display()),
        downloaded = download => downloaded?,
    }
    // Not the user's bad input, as the same error is to `restore`.
    let summary = backup::verify(draft.path()).map_err(|error| anyhow!("{error}"))?;
    keep(draft, &file).with_context(cannot_write)?;

    if out.json {
        return out.row(&summary);
    }
    let backup::Summary { keys, report, .. } = summary;
    out.line(format_args!("backed up {keys} keys, as of report {report}, to {}", file.display()))
}

/// A file beside `path` that only its owner can read.
fn draft_of(path: &Path) -> io::Result<NamedTempFile> {
    // Renaming would replace a device or a pipe, and not write to it.
    if path == Path::new("-") || path.metadata().is_ok_and(|old| !old.is_file()) {
        return Err(io::Error::other("it is not a regular file; name one"));
    }
    tempfile::Builder::new().prefix(".bdisk-backup-").tempfile_in(directory_of(path))
}

fn keep(draft: NamedTempFile, path: &Path) -> io::Result<()> {
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    #[cfg(unix)]
    std::fs::File::open(directory_of(path))?.sync_all()?;
    Ok(())
}

fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."))
}
