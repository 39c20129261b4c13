//! What only an admin ticket may ask. All of it touches the disk or the store, so it runs on blocking threads.

use std::io;
use std::sync::Arc;

use bdisk_wire::uplink::{Admin, Refusal, RefusalKind, Reply};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use crate::backup;
use crate::driver::accounts::acquire;
use crate::driver::context::Context;
use crate::driver::responder::Responder;

const CHUNKS_IN_FLIGHT: usize = 4;

pub(super) async fn carry_out(context: &Arc<Context>, responder: Responder, request: Admin) {
    let context = context.clone();
    let task = tokio::task::spawn_blocking(move || {
        let reply = answer(&context, &responder, request).unwrap_or_else(Reply::Refused);
        // Whoever has the answer may stop the server, and expect its data directory to be free.
        drop(context);
        responder.answer(reply);
    });
    _ = task.await;
}

fn answer(context: &Context, responder: &Responder, request: Admin) -> Result<Reply, Refusal> {
    let mut tickets = context.tickets.lock();
    let result = match request {
        Admin::IssueTicket { name, write } => tickets.issue(name, write, false).map(Reply::Text),
        Admin::IssueLeasingTicket { name, write } => {
            tickets.issue(name, write, true).map(Reply::Text)
        }
        Admin::RevokeTicket(name) => tickets.revoke(&name).map(|()| Reply::Done),
        Admin::RotateKey => tickets.rotate_key().map(|()| Reply::Done),
        Admin::ListTickets => {
            return Ok(json(
                &tickets
                    .latest_keyring()?
                    .grants
                    .iter()
                    .map(|grant| &grant.info)
                    .collect::<Vec<_>>(),
            ));
        }
        Admin::Backup => {
            let keyring = tickets.latest_keyring()?.to_toml();
            drop(tickets);
            return send_backup(context, responder, keyring);
        }
    };
    // Also after an error: the keyring may be saved, and only a ticket's file not.
    context.adopt(tickets.roster());
    result
}

fn send_backup(
    context: &Context,
    responder: &Responder,
    keyring: String,
) -> Result<Reply, Refusal> {
    let busy = |_| RefusalKind::Busy.because("another backup is being taken; try again after it");
    let _alone = context.accounts.backups.try_acquire().map_err(busy)?;
    let chunks = Arc::new(Semaphore::new(CHUNKS_IN_FLIGHT));
    let failed = |cause| RefusalKind::Failed.because(format!("cannot read the store: {cause}"));
    backup::write((context.snapshots)().map_err(failed)?, context.epoch, keyring, |chunk| {
        let permit = Handle::current().block_on(acquire(&chunks, 1));
        let is_open = responder.answer_part(Reply::Chunk(chunk.into()), permit);
        if is_open { Ok(()) } else { Err(io::ErrorKind::BrokenPipe.into()) }
    })
    .map_err(failed)?;
    Ok(Reply::Done)
}

pub(super) fn json(value: &impl serde::Serialize) -> Reply {
    Reply::Text(serde_json::to_string(value).expect("no map has a key that is not text"))
}
