//! Opening the store, and the thread that does the engine's errands there, one at a time.

mod mark;
mod postgres;

use std::io;
use std::sync::{Arc, Weak};

use bdisk_net::Cell;
use bdisk_wire::block::Run;
use crossbeam_channel as channel;
use tokio::sync::mpsc;

use self::postgres::SharedKeeper;
use crate::core::Core;
use crate::data_dir::DataDir;
use crate::engine::{Input, Route};
use crate::keyring::Roster;
use crate::shared::{Shared, Snapshots};
use crate::store::postgres::{Alarm, Membership};
use crate::store::{Batch, Embedded, Look, Store};
use crate::uplink::Asker;
use crate::{Config, Error, clock};

pub(crate) enum Errand {
    Write(Batch),
    Look(Look),
}

/// The core has one errand out at a time, which bounds the queue. It closes when the engine ends.
pub(crate) type Errands = mpsc::UnboundedReceiver<Errand>;

pub(crate) enum Keeper {
    Own(Arc<Embedded>),
    Shared(Box<SharedKeeper>),
}

/// A store that is open, and a core that has what it holds.
pub(crate) struct Opened {
    pub(crate) core: Core<Asker>,
    pub(crate) epoch: u64,
    pub(crate) roster: Roster,
    pub(crate) keeper: Keeper,
}

pub(crate) fn open(config: &Config, dir: &DataDir, cell: Cell) -> Result<Opened, Error> {
    let Some(url) = config.store.clone() else { return open_own(config, dir) };
    dir.check_for_cell()?;
    let peer_address = config.peer_address.unwrap_or(cell.uplink);
    let Config { protocol, log_bytes, .. } = *config;
    let alarm = Alarm::new(&url);
    let membership = Membership { url, cell, peer_address, protocol, log_bytes, alarm };
    let (keeper, roster, run, snapshot) = SharedKeeper::open(membership, dir)?;
    let core = Core::follower(clock::now(), &run, config.schedule.clone(), snapshot);
    Ok(Opened { core, epoch: run.epoch, roster, keeper: Keeper::Shared(Box::new(keeper)) })
}

fn open_own(config: &Config, dir: &DataDir) -> Result<Opened, Error> {
    let (keyring, store) = dir.open()?;
    let read = || io::Result::Ok((store.start()?, store.snapshot()?.1.collect::<io::Result<_>>()?));
    let ((number, books), rows) =
        read().map_err(Error::cannot("open the store in", &config.data))?;
    let run = Run {
        signing_seed: keyring.signing_seed.0,
        protocol: config.protocol as u8,
        epoch: number.epoch,
        number: number.run,
        salt: bdisk_net::random(),
        lineage: books.lineage.clone(),
    };
    Ok(Opened {
        core: Core::new(clock::now(), &run, config.schedule.clone(), books, rows),
        epoch: run.epoch,
        roster: Roster { version: 0, keyring, cells: Vec::new() },
        keeper: Keeper::Own(Arc::new(store)),
    })
}

impl Keeper {
    /// Where commits go at the start.
    pub(crate) fn route(&self) -> Route {
        match self {
            Self::Own(_) => Route::Here,
            Self::Shared(keeper) => keeper.route(),
        }
    }

    pub(crate) fn snapshots(&self) -> Snapshots {
        match self {
            Self::Own(store) => {
                let store = store.clone();
                Box::new(move || store.snapshot())
            }
            Self::Shared(keeper) => keeper.snapshots(),
        }
    }

    /// Does errands until the engine ends.
    pub(crate) fn keep(
        self,
        errands: Errands,
        engine: &channel::Sender<Input>,
        shared: &Weak<Shared>,
    ) {
        match self {
            Self::Own(store) => keep_own(&*store, errands, engine),
            Self::Shared(keeper) => keeper.keep(errands, engine, shared),
        }
    }
}

fn keep_own(store: &dyn Store, mut errands: Errands, engine: &channel::Sender<Input>) {
    while let Some(Errand::Write(batch)) = errands.blocking_recv() {
        // A panic inside the store is a failed write like any other.
        let write = std::panic::AssertUnwindSafe(|| store.write(&batch));
        let result = std::panic::catch_unwind(write)
            .unwrap_or_else(|_| Err(io::Error::other("the store panicked")));
        _ = engine.send(match result {
            Ok(()) => Input::Stored(batch),
            Err(error) => Input::StoreFailed(format!(
                "the server cannot write to its store ({error}) and takes no commits; \
                 free or mend its disk, then restart it"
            )),
        });
    }
}
