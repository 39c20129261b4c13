//! Opening the store, and the thread that does the engine's store requests there, one at a time.

mod mark;
mod postgres;

use std::io;
use std::sync::{Arc, Weak};

use bdisk_net::Cell;
use bdisk_wire::block::Run;
use crossbeam_channel as channel;
use tokio::sync::mpsc;

use self::postgres::PostgresWorker;
use crate::context::{Context, Snapshots};
use crate::core::Core;
use crate::data_dir::DataDir;
use crate::engine::{Input, Route};
use crate::keyring::Roster;
use crate::store::postgres::{Alarm, Membership};
use crate::store::{Batch, Embedded, LogRead, Store};
use crate::uplink::Responder;
use crate::{Config, Error, clock};

pub(crate) enum StoreRequest {
    Write(Batch),
    LogRead(LogRead),
}

/// The core has one store request out at a time, which bounds the queue. It closes when the engine ends.
pub(crate) type StoreRequests = mpsc::UnboundedReceiver<StoreRequest>;

pub(crate) enum StoreWorker {
    Embedded(Arc<Embedded>),
    Postgres(Box<PostgresWorker>),
}

/// A store that is open, and a core that has what it holds.
pub(crate) struct Opened {
    pub(crate) core: Core<Responder>,
    pub(crate) epoch: u64,
    pub(crate) roster: Roster,
    pub(crate) store_worker: StoreWorker,
}

pub(crate) fn open(config: &Config, dir: &DataDir, cell: Cell) -> Result<Opened, Error> {
    let Some(url) = config.store.clone() else { return open_embedded(config, dir) };
    dir.check_for_cell()?;
    let peer_address = config.peer_address.unwrap_or(cell.uplink);
    let Config { protocol, log_bytes, .. } = *config;
    let alarm = Alarm::new(&url);
    let membership = Membership { url, cell, peer_address, protocol, log_bytes, alarm };
    let (store_worker, roster, run, snapshot) = PostgresWorker::open(membership, dir)?;
    let core = Core::follower(clock::now(), &run, config.schedule.clone(), snapshot);
    Ok(Opened {
        core,
        epoch: run.epoch,
        roster,
        store_worker: StoreWorker::Postgres(Box::new(store_worker)),
    })
}

fn open_embedded(config: &Config, dir: &DataDir) -> Result<Opened, Error> {
    let (keyring, store) = dir.open()?;
    let read = || io::Result::Ok((store.start()?, store.snapshot()?.1.collect::<io::Result<_>>()?));
    let ((number, recovered), rows) =
        read().map_err(Error::cannot("open the store in", &config.data))?;
    let run = Run {
        signing_seed: keyring.signing_seed.0,
        protocol: config.protocol as u8,
        epoch: number.epoch,
        number: number.run,
        salt: bdisk_net::random(),
        lineage: recovered.lineage.clone(),
    };
    Ok(Opened {
        core: Core::new(clock::now(), &run, config.schedule.clone(), recovered, rows),
        epoch: run.epoch,
        roster: Roster { version: 0, keyring, cells: Vec::new() },
        store_worker: StoreWorker::Embedded(Arc::new(store)),
    })
}

impl StoreWorker {
    /// Where commits go at the start.
    pub(crate) fn route(&self) -> Route {
        match self {
            Self::Embedded(_) => Route::Here,
            Self::Postgres(store_worker) => store_worker.route(),
        }
    }

    pub(crate) fn snapshots(&self) -> Snapshots {
        match self {
            Self::Embedded(store) => {
                let store = store.clone();
                Box::new(move || store.snapshot())
            }
            Self::Postgres(store_worker) => store_worker.snapshots(),
        }
    }

    /// Does store requests until the engine ends.
    pub(crate) fn serve(
        self,
        store_requests: StoreRequests,
        engine: &channel::Sender<Input>,
        context: &Weak<Context>,
    ) {
        match self {
            Self::Embedded(store) => run_embedded(&*store, store_requests, engine),
            Self::Postgres(store_worker) => store_worker.serve(store_requests, engine, context),
        }
    }
}

fn run_embedded(
    store: &dyn Store,
    mut store_requests: StoreRequests,
    engine: &channel::Sender<Input>,
) {
    while let Some(StoreRequest::Write(batch)) = store_requests.blocking_recv() {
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
