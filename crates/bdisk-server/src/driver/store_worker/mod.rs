//! Opening the store, and the thread that carries out the core's store requests, one at a time.

mod mark;
mod postgres;

use std::io;
use std::sync::{Arc, Weak};

use bdisk_net::Cell;
use bdisk_txn::Protocol;
use bdisk_wire::Lineage;
use bdisk_wire::block::Run;
use crossbeam_channel as channel;

use self::postgres::PostgresWorker;
use crate::Error;
use crate::core::Core;
use crate::data_dir::DataDir;
use crate::driver::clock;
use crate::driver::config::Config;
use crate::driver::context::{Context, Snapshots};
use crate::driver::messages::{Input, Route, StoreRequests};
use crate::driver::responder::Responder;
use crate::keyring::Roster;
use crate::store::postgres::{Alarm, Membership};
use crate::store::{Embedded, RunNumber, Store, StoreRequest};

pub(super) enum StoreWorker {
    Embedded(Arc<Embedded>),
    Postgres(Box<PostgresWorker>),
}

/// A store that is open, and a core that has what it holds.
pub(super) struct Opened {
    pub(super) core: Core<Responder>,
    pub(super) roster: Roster,
    pub(super) store_worker: StoreWorker,
}

pub(super) fn open(config: &Config, dir: &DataDir, cell: Cell) -> Result<Opened, Error> {
    let Some(url) = config.store.clone() else { return open_embedded(config, dir) };
    dir.check_for_cell()?;
    let peer_address = config.peer_address.unwrap_or(cell.uplink);
    let Config { protocol, log_bytes, .. } = *config;
    let alarm = Alarm::new(&url);
    let membership = Membership { url, cell, peer_address, protocol, log_bytes, alarm };
    let (store_worker, roster, run, snapshot) = PostgresWorker::open(membership, dir)?;
    let core = Core::follower(clock::now(), &run, config.schedule.clone(), snapshot);
    Ok(Opened { core, roster, store_worker: StoreWorker::Postgres(Box::new(store_worker)) })
}

fn open_embedded(config: &Config, dir: &DataDir) -> Result<Opened, Error> {
    let (keyring, store) = dir.open()?;
    let read = || io::Result::Ok((store.start()?, store.snapshot()?.1.collect::<io::Result<_>>()?));
    let ((number, recovered), rows) =
        read().map_err(Error::cannot("open the store in", &config.data))?;
    let run = new_run(keyring.signing_seed.0, config.protocol, number, recovered.lineage.clone());
    Ok(Opened {
        core: Core::new(clock::now(), &run, config.schedule.clone(), recovered, rows),
        roster: Roster { version: 0, keyring, cells: Vec::new() },
        store_worker: StoreWorker::Embedded(Arc::new(store)),
    })
}

fn new_run(signing_seed: [u8; 32], protocol: Protocol, number: RunNumber, lineage: Lineage) -> Run {
    let (RunNumber { epoch, run }, salt) = (number, bdisk_net::random());
    Run { signing_seed, protocol: protocol as u8, epoch, number: run, salt, lineage }
}

impl StoreWorker {
    /// Where commits go at the start.
    pub(super) fn route(&self) -> Route {
        match self {
            Self::Embedded(_) => Route::Here,
            Self::Postgres(store_worker) => store_worker.route(),
        }
    }

    pub(super) fn snapshots(&self) -> Snapshots {
        match self {
            Self::Embedded(store) => {
                let store = store.clone();
                Box::new(move || store.snapshot())
            }
            Self::Postgres(store_worker) => store_worker.snapshots(),
        }
    }

    /// Does store requests until the engine ends.
    pub(super) fn serve(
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
