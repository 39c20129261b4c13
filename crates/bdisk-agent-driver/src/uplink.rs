//! The uplink driver: the task that keeps an uplink open for as long as the core has a use for it.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bdisk_agent_core::{Result, refused};
use bdisk_net::{BroadcastKey, Secret, UplinkAccess, frame};
use bdisk_wire::Time;
use bdisk_wire::uplink::{Reply, Tagged};
use tokio::io::{AsyncRead, AsyncWrite};

use crate::backoff::Backoff;
use crate::connection::{Connection, broken, receive, send};
use crate::receiver::SharedReceiver;
use crate::shared::{LONGEST_SLEEP, Shared, now, read_clocks};

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
const WRITE_BYTES: usize = 64 << 10;

pub(crate) async fn drive_uplink(
    shared: Arc<Shared>,
    receiver: SharedReceiver,
    cells: Vec<UplinkAccess>,
) {
    let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
    loop {
        while let (false, deadline) =
            shared.with(|core| (core.wants_uplink(now()), core.uplink_deadline()))
        {
            pause(&shared, deadline).await;
        }
        let (started, cell) = (now(), shared.with(|core| core.cell()));
        let result = tokio::select! {
            result = session(&shared, &receiver, cell, &cells[cell]) => result,
            () = wait_for_cell_change(&shared, cell) => continue,
        };
        if let Err(error) = result {
            shared.with(|core| {
                if core.cell() == cell {
                    core.handle_disconnect(now(), &error);
                }
            });
        }
        if now().since(started) > LONGEST_PAUSE {
            backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
        }
        backoff.wait().await;
    }
}

/// Returns when the agent leaves `cell`, so that a hung connection to that cell is dropped at once.
async fn wait_for_cell_change(shared: &Shared, cell: usize) {
    while shared.with(|core| core.cell()) == cell {
        shared.moved.notified().await;
    }
}

/// Waits until `deadline`, or until the core may have something new.
async fn pause(shared: &Shared, deadline: Option<Time>) {
    let woken = shared.uplink_driver.notified();
    match deadline {
        Some(deadline) => {
            _ = tokio::time::timeout(deadline.since(now()).min(LONGEST_SLEEP), woken).await
        }
        None => woken.await,
    }
}

/// One connection, until it fails or the core has no more use for it.
async fn session(
    shared: &Shared,
    receiver: &SharedReceiver,
    cell: usize,
    access: &UplinkAccess,
) -> Result<()> {
    let asked_at = now();
    let Connection { stream, welcome } = Box::pin(Connection::to(access)).await?;
    receiver
        .add_key(&BroadcastKey { generation: welcome.key_generation, secret: Secret(welcome.key) });
    shared.with(|core| {
        let now = read_clocks(core);
        if core.cell() == cell {
            core.handle_welcome(now, asked_at, &welcome);
        }
    });
    let (reader, writer) = tokio::io::split(stream);
    tokio::select! {
        // A reason that the server gave comes before the failed write that follows from it.
        biased;
        Err(error) = read_replies(shared, reader) => Err(error),
        result = write_requests(shared, writer) => result,
    }
}

async fn read_replies(shared: &Shared, mut reader: impl AsyncRead + Unpin) -> Result<Infallible> {
    loop {
        match receive::<Tagged<Reply>>(&mut reader).await.map_err(broken)? {
            Tagged { tag: 0, body: Reply::Refused(refusal) } => return Err(refused(refusal)),
            reply => shared.with(|core| {
                let now = read_clocks(core);
                core.handle_reply(now, reply);
            }),
        }
    }
}

async fn write_requests(shared: &Shared, mut writer: impl AsyncWrite + Unpin) -> Result<()> {
    while shared.with(|core| core.is_connected()) {
        let mut frames = Vec::new();
        while frames.len() < WRITE_BYTES
            && let Some(request) = shared.with(|core| core.poll_request(now()))
        {
            frame::append(&mut frames, &bdisk_wire::encode(&request));
        }
        if frames.is_empty() {
            pause(shared, shared.with(|core| core.uplink_deadline())).await;
            // Tasks that one report woke are about to commit too, and can share the write and the sync.
            tokio::task::yield_now().await;
        } else {
            shared.uplink_bytes.fetch_add(frames.len() as u64, Ordering::Relaxed);
            send(&mut writer, &frames).await.map_err(broken)?;
        }
    }
    Ok(())
}
