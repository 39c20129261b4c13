//! `bdisk demo`: a server and its agents on this host, at an auction.

mod auction;
mod screen;

use std::fmt::{self, Display};
use std::net::{Ipv4Addr, UdpSocket};
use std::path::Path;
use std::pin::{Pin, pin};
use std::time::Duration;

use anyhow::Context;
use bdisk_agent::{Agent, Ticket};
use bdisk_agent_driver::SharedReceiver;
use bdisk_net::Groups;
use bdisk_schedule::Schedule;
use bdisk_server::{Config, Server, Status};
use bdisk_text::units::format_size;
use bdisk_wire::air::Notice;
use serde::Serialize;

use self::auction::{Auction, Bid};
use self::screen::Screen;
use crate::connect::positive_duration;
use crate::output::Output;
use crate::runtime::{hangups, stop_signal};
use crate::swarm::{self, Crowd, Swarm, Tally, grouped};

/// The catalogue goes out quickly. Then the disks slow down until the eye can follow them.
const OPENING_RATE: &str = "20mbit";
const RATE: &str = "2500kbit";
/// How far back a commit may be dated.
const SEAL_LAG: &str = "50ms";
const FRAME_PERIOD: Duration = Duration::from_millis(50);
const LINE_PERIOD: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How many agents bid
    #[arg(long, value_name = "N", default_value_t = 24, value_parser = swarm::size())]
    agents: usize,
    /// How long the auction lasts
    #[arg(long, value_name = "D", default_value = "10s", value_parser = positive_duration)]
    duration: Duration,
}

pub(crate) async fn run(args: Args, out: Output) -> anyhow::Result<()> {
    let (signal, mut hangup) = (stop_signal(), hangups());
    // A terminal that is closed leaves nothing behind either.
    let stop = pin!(async {
        tokio::select! {
            () = signal => {}
            () = hangup() => {}
        }
    });
    let dir = tempfile::Builder::new().prefix("bdisk-demo-").tempdir();
    let dir = dir.context("cannot make a temporary directory; set TMPDIR to a writable one")?;
    let server = Server::start(config(dir.path())?).await?;
    let played = play(&args, &server, stop, out).await;
    let stopped = server.stop().await;
    played.and(stopped.map_err(Into::into))
}

fn schedule(rate: &str) -> anyhow::Result<Schedule> {
    Ok(Schedule::parse(&format!("rate = {rate:?}\nseal_lag = {SEAL_LAG:?}\n{}", auction::DISKS))?)
}

/// On a group and ports that no other server is likely to have.
fn config(dir: &Path) -> anyhow::Result<Config> {
    let free = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).and_then(|socket| socket.local_addr());
    let port = free.context("cannot find a free port; is the loopback interface up?")?.port();
    let group = Ipv4Addr::new(239, 255, 75, 2 * fastrand::u8(1..127));
    let mut config = Config::new(dir.join("data"));
    config.schedule = schedule(OPENING_RATE)?;
    config.groups = Groups::new((group, port).into())?;
    config.listen = Some((Ipv4Addr::LOCALHOST, 0).into());
    Ok(config)
}

async fn play(
    args: &Args,
    server: &Server,
    mut stop: Pin<&mut impl Future<Output = ()>>,
    out: Output,
) -> anyhow::Result<()> {
    let (mut swarm, stage) = tokio::select! {
        opened = open(args.agents, server) => opened?,
        () = &mut stop => return Ok(()),
    };
    let mut screen = Screen::open(out, args.duration);
    let period = if screen.is_some() { FRAME_PERIOD } else { LINE_PERIOD };
    let show = async |tally| {
        let scene = stage.scene(tally).await?;
        match &mut screen {
            Some(screen) => screen.draw(&scene),
            None => scene.print(out),
        }
    };
    tokio::select! {
        ran = swarm.run(args.duration, period, show) => ran?,
        () = stop => {}
    }

    let (tally, concluded) = swarm.finish().await;
    concluded?;
    let scene = stage.scene(tally).await?;
    let printed = match screen {
        Some(screen) => screen.close(&scene),
        None if out.json => scene.print(out),
        None => scene.print(out).and_then(|()| out.line(scene.money())),
    };
    scene.tally.verdict().and(printed)
}

/// Brings the auction to where every bidder has heard of it.
async fn open(bidders: usize, server: &Server) -> anyhow::Result<(Swarm<Auction>, Stage<'_>)> {
    let ticket = Ticket::load(server.admin_ticket())?;
    // A host that is busy or suspended is no reason for the demo to fail.
    let builder = || Agent::builder(ticket.clone()).max_age(None);
    let receiver = SharedReceiver::open(&ticket, None)?;
    let auction = Auction::new(bidders);
    let crowd = Crowd { agents: bidders, receiver, builder: &builder, loss: 0.0 };
    let swarm = Swarm::gather(crowd, auction.clone()).await?;
    for agent in swarm.agents() {
        agent.sync().await?;
        agent.ready().await?;
    }
    server.handle().reschedule(schedule(RATE)?).await?;
    let (viewer, opening_bytes) = (swarm.agents()[0].clone(), aired(&status(server).await?));
    Ok((swarm, Stage { server, auction, viewer, opening_bytes }))
}

async fn status(server: &Server) -> anyhow::Result<Status> {
    server.handle().status().await.context("the server has stopped")
}

fn aired(status: &Status) -> u64 {
    status.report_bytes + status.repeat_bytes + status.page_bytes
}

/// Where scenes come from.
struct Stage<'a> {
    server: &'a Server,
    auction: Auction,
    viewer: Agent,
    /// What was aired before the bidding began.
    opening_bytes: u64,
}

impl Stage<'_> {
    async fn scene(&self, tally: Tally) -> anyhow::Result<Scene> {
        let (blocks, age) = auction::blocks(&self.viewer).await?;
        let status = status(self.server).await?;
        Ok(Scene {
            tally,
            dated_back: status.dated_back,
            broadcast_bytes: aired(&status) - self.opening_bytes,
            money: self.auction.money(),
            audits: self.auction.audits(),
            program: status.program,
            blocks,
            age,
        })
    }
}

/// The demo at one moment.
#[derive(Serialize)]
struct Scene {
    #[serde(flatten)]
    tally: Tally,
    dated_back: u64,
    broadcast_bytes: u64,
    money: i64,
    audits: u64,
    #[serde(flatten)]
    program: Notice,
    #[serde(skip)]
    blocks: Vec<Bid>,
    /// Of `blocks`.
    #[serde(skip)]
    age: Duration,
}

impl Scene {
    fn print(&self, out: Output) -> anyhow::Result<()> {
        if out.json { out.row(self) } else { out.line(self) }
    }

    fn money(&self) -> String {
        let (money, audits) = (grouped(self.money as u64), grouped(self.audits));
        match self.tally.violations {
            0 => format!("The money adds up: ${money} in each of {audits} snapshots."),
            wrong => format!("The money is not ${money} in {wrong} of {audits} snapshots."),
        }
    }
}

impl Display for Scene {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let turns: Vec<_> = self.program.disks.iter().map(|disk| disk.turns.to_string()).collect();
        write!(
            f,
            "{:>5.1}s  {}, {} dated back; disks turned {}; {} up, {} broadcast",
            self.tally.elapsed().as_secs_f64(),
            self.tally,
            grouped(self.dated_back),
            turns.join(":"),
            format_size(self.tally.uplink_bytes),
            format_size(self.broadcast_bytes),
        )
    }
}
