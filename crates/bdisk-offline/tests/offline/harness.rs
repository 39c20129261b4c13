//! A server, an office that is always online, and workspaces.

use std::net::{Ipv4Addr, UdpSocket};
use std::path::PathBuf;
use std::time::Duration;

use bdisk_agent::{Agent, Builder, Ticket};
use bdisk_agent_driver::Connection;
use bdisk_offline::{Outcome, State, Step, Transaction, Workspace};
use bdisk_server::{Config, Server, Status};
use bdisk_wire::uplink::{Admin, Reply, Request};
use tempfile::TempDir;

/// Only a failing test waits this out.
pub(crate) const LONG: Duration = Duration::from_secs(120);

pub(crate) struct Shop {
    pub(crate) office: Agent,
    pub(crate) config: Config,
    server: Server,
    dir: TempDir,
}

impl Shop {
    pub(crate) async fn open(pairs: &[(&str, &str)]) -> Self {
        Self::open_with(pairs, |_| {}).await
    }

    pub(crate) async fn open_with(pairs: &[(&str, &str)], adjust: impl Fn(&mut Config)) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let mut config = Config::new(dir.path().join("data"));
        let port = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap().local_addr().unwrap().port();
        config.groups = format!("239.255.{}.2:{port}", fastrand::u8(100..200)).parse().unwrap();
        config.listen = Some((Ipv4Addr::LOCALHOST, 0).into());
        config.schedule.rate_bps = 2_000_000;
        adjust(&mut config);
        let server = Server::start(config.clone()).await.unwrap();
        config.listen = Some(server.uplink_address());
        let office = patient(Ticket::load(server.admin_ticket()).unwrap()).connect().await.unwrap();
        let shop = Self { office, config, server, dir };
        for (key, value) in pairs {
            shop.put(key, value).await;
        }
        shop
    }

    pub(crate) async fn restart(self) -> Self {
        self.server.stop().await.unwrap();
        Self { server: Server::start(self.config.clone()).await.unwrap(), ..self }
    }

    /// Goes on from a backup that is taken now.
    pub(crate) async fn restore(mut self) -> Self {
        let mut uplink = Connection::open(&self.ticket()).await.unwrap();
        let (mut reply, mut bytes) = (uplink.call(Request::Admin(Admin::Backup)).await, Vec::new());
        while let Reply::Chunk(chunk) = reply.unwrap() {
            bytes.extend_from_slice(&chunk);
            reply = uplink.next_reply().await;
        }
        std::fs::write(self.path("backup"), bytes).unwrap();
        self.config.data = self.path("restored");
        bdisk_server::backup::restore(&self.path("backup"), &self.config.data).unwrap();
        self.restart().await
    }

    pub(crate) fn ticket(&self) -> Ticket {
        Ticket::load(self.server.admin_ticket()).unwrap()
    }

    pub(crate) async fn status(&self) -> Status {
        self.server.handle().status().await.unwrap()
    }

    pub(crate) fn builder(&self) -> Builder {
        patient(self.ticket())
    }

    /// An agent that gives up on a commit that has to wait.
    pub(crate) async fn hasty(&self) -> Agent {
        self.builder().timeout(Duration::from_secs(1)).connect().await.unwrap()
    }

    pub(crate) async fn call(&self, request: Request) -> Reply {
        Connection::open(&self.ticket()).await.unwrap().call(request).await.unwrap()
    }

    /// An agent with a new ticket.
    pub(crate) async fn clerk(&self, name: &str, write: &str, lease: bool) -> Agent {
        let (name, write) = (name.into(), vec![write.into()]);
        let issue = match lease {
            true => Admin::IssueLeasingTicket { name, write },
            false => Admin::IssueTicket { name, write },
        };
        let Reply::Text(ticket) = self.call(Request::Admin(issue)).await else { panic!() };
        patient(ticket.parse().unwrap()).connect().await.unwrap()
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// A workspace that has hoarded everything.
    pub(crate) async fn workspace(&self, name: &str) -> Workspace {
        let mut workspace = Workspace::open(self.path(name)).unwrap();
        workspace.hoard(&self.office, [""]).await.unwrap();
        workspace
    }

    /// Syncs a workspace that has one transaction to tell of.
    pub(crate) async fn sync(&self, workspace: &mut Workspace) -> Outcome {
        let [outcome] = workspace.sync(&self.office).await.unwrap().try_into().unwrap();
        outcome
    }

    pub(crate) async fn put(&self, key: &str, value: &str) {
        self.office.put(key, value).await.unwrap();
    }

    pub(crate) async fn get(&self, key: &str) -> Option<String> {
        self.office.sync().await.unwrap();
        self.office.get(key).await.unwrap().map(|entry| entry.text().unwrap().to_owned())
    }
}

fn patient(ticket: Ticket) -> Builder {
    Agent::builder(ticket).timeout(LONG).max_age(LONG)
}

pub(crate) fn of(steps: impl IntoIterator<Item = Step>) -> Transaction {
    steps.into_iter().fold(Transaction::new(), Transaction::step)
}

/// Buys at the price, or at up to 1% more.
pub(crate) fn buy(order: &str) -> Step {
    let script = r#"let price = parse_float(get("price")); put(params.order, price); price"#;
    Step::new("buy", script).param("order", order).accept("result <= tentative * 1.01")
}

/// Takes `count` from the stock, if it has them.
pub(crate) fn sell(count: u32) -> Step {
    let script = r#"let left = parse_int(get("stock")) - params.count; put("stock", left); left"#;
    Step::new("sell", script).param("count", count).accept("result >= 0")
}

pub(crate) fn states(outcomes: &[Outcome]) -> Vec<State> {
    outcomes.iter().map(|outcome| outcome.state).collect()
}

pub(crate) fn rerun(outcome: &Outcome) -> Vec<&str> {
    outcome.steps.iter().filter(|step| step.rerun).map(|step| step.name.as_str()).collect()
}

#[track_caller]
pub(crate) fn says(text: impl ToString, phrases: &[&str]) {
    let text = text.to_string();
    assert!(phrases.iter().all(|phrase| text.contains(phrase)), "{text}");
}
