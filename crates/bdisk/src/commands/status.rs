//! `bdisk status`: what the server says of itself, or what can be heard of it.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::anyhow;
use bdisk_agent::Agent;
use bdisk_agent_driver::AgentExt;
use bdisk_server::{LeaseStatus, Status};
use bdisk_text::escape;
use bdisk_text::units::{format_duration, format_rate, format_size};
use bdisk_wire::air::Notice;
use bdisk_wire::uplink::Request;
use serde::Serialize;
use time::UtcDateTime;

use crate::connect::Reading;
use crate::output::Output;
use crate::uplink_client::UplinkClient;

const POLL_INTERVAL: Duration = Duration::from_millis(10);

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    reading: Reading,
}

/// What an agent with no uplink knows. The names are those of [`Status`] where both have one.
#[derive(Serialize)]
struct Heard {
    epoch: u64,
    report: u64,
    keys: u64,
    age_ms: u64,
    server_time_us: u64,
    #[serde(flatten)]
    program: Notice,
}

pub(crate) async fn run(Args { reading }: Args, out: Output) -> anyhow::Result<()> {
    let ticket = reading.reach.ticket()?;
    if reading.uses_uplink(&ticket) {
        let status: Status =
            UplinkClient::open(&reading.reach).await?.json(Request::Status).await?;
        return if out.json { out.row(&status) } else { out.write(|to| write_status(to, &status)) };
    }
    let agent = reading.builder_for(ticket).connect().await?;
    let patience = reading.reach.timeout();
    let heard = tokio::time::timeout(patience, hear(&agent)).await.map_err(|_| {
        anyhow!(
            "timed out: the server did not air its program within {}; check that it runs, or raise --timeout",
            format_duration(patience)
        )
    })??;
    if out.json { out.row(&heard) } else { out.write(|to| write_heard(to, &heard)) }
}

async fn hear(agent: &Agent) -> bdisk_agent::Result<Heard> {
    loop {
        agent.ready().await?;
        if let Some(program) = agent.notice() {
            let stats = agent.stats();
            return Ok(Heard {
                epoch: stats.epoch,
                report: stats.report,
                keys: program.disks.iter().map(|disk| disk.keys).sum(),
                age_ms: stats.age_ms.unwrap_or_default(),
                server_time_us: stats.server_time_us,
                program,
            });
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

fn write_status(to: &mut dyn Write, status: &Status) -> io::Result<()> {
    for problem in [&status.store_error, &status.send_error].into_iter().flatten() {
        writeln!(to, "PROBLEM      {problem}")?;
    }
    let Status { protocol, epoch, report, keys, accepted, dated_back, rejected, .. } = status;
    let Status { waiting_commits, connections, pulls, refused, .. } = status;
    let uptime = format_duration(Duration::from_millis(status.uptime_ms));
    let security = if status.encrypted { "signed and encrypted" } else { "signed" };
    let [data, reports, repeats, pages, uplink] = [
        status.data_bytes,
        status.report_bytes,
        status.repeat_bytes,
        status.page_bytes,
        status.uplink_bytes,
    ]
    .map(format_size);
    writeln!(to, "server       up {uptime}, {protocol}, {security}")?;
    if let Some(store) = &status.store {
        writeln!(to, "store        {store}\ncell         {} {}", status.uplink, role(status))?;
    }
    writeln!(to, "database     {keys} keys in {data}, epoch {epoch}, report {report}")?;
    writeln!(
        to,
        "commits      {accepted} accepted ({dated_back} dated back), {rejected} rejected, {waiting_commits} waiting"
    )?;
    writeln!(
        to,
        "uplinks      {connections} open, {uplink} read, {pulls} pulls, {refused} refused"
    )?;
    writeln!(to, "aired        {reports} of reports, {repeats} of repeats, {pages} of pages")?;
    write_program(to, &status.program)?;
    write_offline(to, status)
}

fn role(status: &Status) -> String {
    match &status.leader {
        _ if status.leading => "leads".into(),
        Some(leader) => format!(
            "follows {leader}, {} commits behind; that server counts commits and lists leases",
            status.commits_behind
        ),
        None => "follows, and knows of no leader".into(),
    }
}

fn write_offline(to: &mut dyn Write, status: &Status) -> io::Result<()> {
    let Status { offline_committed, offline_refused, offline_open, steps_rerun, .. } = status;
    if offline_committed + offline_refused + offline_open > 0 {
        writeln!(
            to,
            "offline      {offline_committed} committed, {offline_refused} refused, {offline_open} open, {steps_rerun} steps run again"
        )?;
    }
    status.leases.iter().try_for_each(|lease| {
        let LeaseStatus { transaction, ticket, key, mode, .. } = lease;
        let more = if lease.is_prefix { "…" } else { "" };
        let state = match lease.left_ms.map(Duration::from_millis) {
            Some(left) => format!("holds it for {} more", format_duration(left)),
            None => "waits".into(),
        };
        writeln!(to, "lease        {mode} on {key}{more}: {ticket} {state}, in {transaction}")
    })
}

fn write_heard(to: &mut dyn Write, heard: &Heard) -> io::Result<()> {
    let Heard { keys, epoch, report, .. } = heard;
    writeln!(to, "age          {}", format_duration(Duration::from_millis(heard.age_ms)))?;
    writeln!(to, "server time  {}", server_time(heard.server_time_us, bdisk_net::wall_micros()))?;
    writeln!(to, "database     {keys} keys, epoch {epoch}, report {report}")?;
    write_program(to, &heard.program)
}

/// With its distance from the clock here, which tells a replay from live.
fn server_time(server_us: u64, here_us: u64) -> String {
    let distance = format_duration(Duration::from_micros(server_us.abs_diff(here_us)));
    let side = if server_us > here_us { "ahead of" } else { "behind" };
    let Ok(time) = UtcDateTime::from_unix_timestamp((server_us / 1_000_000) as i64) else {
        return format!("{distance} {side} this host");
    };
    let (date, (hour, minute, second)) = (time.date(), time.as_hms());
    format!("{date} {hour:02}:{minute:02}:{second:02} UTC, {distance} {side} this host")
}

fn write_program(to: &mut dyn Write, program: &Notice) -> io::Result<()> {
    let cycle = match (program.cycles, Duration::from_micros(program.cycle_us)) {
        (0, _) => "in its first cycle".to_owned(),
        (cycles, last) => format!("{cycles} cycles, the last in {}", format_duration(last)),
    };
    writeln!(to, "broadcast    {}, {cycle}", format_rate(program.rate_bps))?;
    program.disks.iter().try_for_each(|disk| {
        let (name, aired) = (escape(disk.name.as_bytes()), format_size(disk.aired_bytes));
        let (speed, keys, turns) = (disk.speed, disk.keys, disk.turns);
        writeln!(
            to,
            "disk         {name}: speed {speed}, {keys} keys, {turns} turns, {aired} aired"
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replay_shows_in_the_server_time() {
        let recorded = 1_000_000_000_000_000;
        let text = server_time(recorded, recorded + 30_000_000);
        assert_eq!(text, "2001-09-09 01:46:40 UTC, 30s behind this host");
        assert!(server_time(u64::MAX, 0).ends_with("ahead of this host"));
    }
}
