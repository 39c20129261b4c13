//! What any host on the network can do: record a cell's groups, and send to them.

use std::sync::Arc;

use bdisk_net::{Group, Interface, Receiver, Sender};
use bdisk_wire::block::{Header, Lane};
use parking_lot::Mutex;
use tokio::task::JoinHandle;

use crate::harness::{Cell, until};

const MOST_DATAGRAMS: usize = 100_000;

pub(super) struct Tap {
    recording: Arc<Mutex<Vec<Vec<u8>>>>,
    recorder: JoinHandle<()>,
    sender: Sender,
}

impl Tap {
    pub(super) fn on(cell: &Cell) -> Self {
        let (interface, groups) = (Interface::loopback().unwrap(), cell.config.groups);
        let mut receiver = Receiver::open(&interface, groups).unwrap();
        receiver.want_pages(true);
        let recording = Arc::new(Mutex::new(Vec::new()));
        let tape = recording.clone();
        let recorder = tokio::spawn(async move {
            while tape.lock().len() < MOST_DATAGRAMS {
                let datagrams = receiver.recv().await;
                tape.lock().extend(datagrams.map(<[u8]>::to_vec));
            }
        });
        Self { recording, recorder, sender: Sender::open(&interface, groups, 0, 1400).unwrap() }
    }

    pub(super) fn recording(&self) -> Vec<Vec<u8>> {
        self.recording.lock().clone()
    }

    /// Waits for a datagram with such a header, and returns the latest.
    pub(super) async fn find(&self, is_wanted: impl Fn(&Header) -> bool) -> Vec<u8> {
        let find = || {
            let recording = self.recording.lock();
            recording.iter().rfind(|d| Header::parse(d).is_ok_and(|h| is_wanted(&h))).cloned()
        };
        until(async || find().is_some()).await;
        find().unwrap()
    }

    /// Waits until this report has been on every lane.
    pub(super) async fn await_airings(&self, report: u64) {
        for lane in Lane::ALL {
            self.find(|header| header.lane == lane && header.position.0 >= report).await;
        }
    }

    pub(super) fn send(&mut self, datagram: &[u8]) {
        self.sender.send(Group::Reports, datagram, datagram.len()).unwrap();
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.recorder.abort();
    }
}
