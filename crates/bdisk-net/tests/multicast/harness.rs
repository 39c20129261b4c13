//! Private networks, and helpers for airing and hearing on them.

use std::cell::RefCell;
use std::io::{self, Write};
use std::process::Command;
use std::sync::Once;
use std::time::Duration;
use std::{env, fs, thread};

use bdisk_net::{Group, Groups, Interface, Receiver, ReceiverOptions, Sender, random};

const INSIDE: &str = "BDISK_TEST_IN_NAMESPACE";
/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(30);

thread_local!(static LOG: RefCell<String> = const { RefCell::new(String::new()) });

/// Runs `test` on this host's own network, of which it may use loopback alone.
pub(crate) fn on_loopback(test: impl Future<Output = ()>) {
    static LOGGING: Once = Once::new();
    LOGGING.call_once(|| tracing_subscriber::fmt().with_writer(|| LogWriter).init());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let finished = runtime.block_on(async { tokio::time::timeout(PATIENCE, test).await });
    assert!(finished.is_ok(), "timed out; the log:\n{}", LOG.take());
}

/// Runs `test` as root of a network of its own, by starting the calling test again under `unshare`.
pub(crate) fn in_namespace(test: impl Future<Output = ()>) {
    if env::var_os(INSIDE).is_some() {
        ip("link set dev lo up");
        // Both ends of a cable are on this host, so packets arrive from addresses of our own.
        for setting in ["all/accept_local=1", "all/rp_filter=0", "default/rp_filter=0"] {
            sysctl(&format!("ipv4/conf/{setting}"));
        }
        return on_loopback(test);
    }
    let thread = thread::current();
    let name = thread.name().expect("libtest names the thread after the test");
    let unshare = || {
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--net", "--"]);
        command.env("PATH", env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin");
        command
    };
    // Some systems grant the namespace but no privileges in it, so try to use them.
    let probe = unshare().args(["ip", "link", "set", "dev", "lo", "up"]).output();
    if !probe.as_ref().is_ok_and(|output| output.status.success()) {
        let why = format!("{name} needs unprivileged user namespaces and iproute2: {probe:?}");
        assert!(env::var("CI").as_deref() != Ok("true"), "{why}");
        // Unlike `eprintln!`, this is not captured.
        return io::stderr().write_all(format!("\nSKIPPED: {why}\n").as_bytes()).unwrap();
    }
    let output = unshare()
        .arg(env::current_exe().unwrap())
        .args(["--exact", name])
        .env(INSIDE, "1")
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && report.contains(" 1 passed"), "{report}");
}

/// Runs a command that configures the private network, and returns its output.
pub(crate) fn run(line: &str) -> String {
    assert!(env::var_os(INSIDE).is_some(), "only a private network may be changed");
    let mut words = line.split_whitespace();
    let output = Command::new(words.next().unwrap()).args(words).output().unwrap();
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

pub(crate) fn ip(arguments: &str) -> String {
    run(&format!("ip {arguments}"))
}

/// Applies `path=value` under /proc/sys/net.
pub(crate) fn sysctl(setting: &str) {
    assert!(env::var_os(INSIDE).is_some(), "only a private network may be changed");
    let (path, value) = setting.split_once('=').unwrap();
    fs::write(format!("/proc/sys/net/{path}"), value).unwrap();
}

/// Makes a cable from `near{n}` (10.0.n.1, fd00:n::1) to `far{n}` (no address), and waits until it works.
pub(crate) async fn cable(n: u8) -> (Interface, Interface) {
    let (near, far) = (format!("near{n}"), format!("far{n}"));
    ip(&format!("link add name {near} type veth peer name {far}"));
    ip(&format!("address add 10.0.{n}.1/24 dev {near}"));
    ip(&format!("address add fd00:{n}::1/64 dev {near} nodad"));
    ip(&format!("link set dev {near} up"));
    ip(&format!("link set dev {far} up"));
    for name in [&near, &far] {
        // This route appears once the kernel has seen the carrier.
        until(|| ip(&format!("-6 route show table local dev {name}")).contains("ff00::/8")).await;
    }
    (Interface::named(&near).unwrap(), Interface::named(&far).unwrap())
}

pub(crate) async fn until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

/// Groups that no other test uses, on a port that they all share.
pub(crate) fn own_groups() -> Groups {
    let [a, b, c] = random();
    Groups::new(([239, 192 + a % 8, b, c & !1], 17_400).into()).unwrap()
}

/// A sender whose datagrams cross a cable, or stay on the host if `interface` is loopback.
pub(crate) fn sender(interface: &Interface, groups: Groups) -> Sender {
    Sender::open(interface, groups, u32::from(!interface.is_loopback()), 1400).unwrap()
}

/// A receiver that joins again after the shortest of silences.
pub(crate) fn impatient(interface: &Interface, groups: Groups) -> Receiver {
    let options = ReceiverOptions { rejoin_after: Duration::from_millis(10), ..Default::default() };
    Receiver::open_with(interface, groups, options).unwrap()
}

pub(crate) fn air(sender: &mut Sender, group: Group, word: &str) {
    sender.send(group, word.as_bytes(), word.len()).unwrap();
}

/// Asserts that exactly `words` come next. To show that something is not heard, air a word after it.
pub(crate) async fn expect(receiver: &mut Receiver, words: &[&str]) {
    let heard = hear(receiver, words.len()).await;
    assert_eq!(heard.iter().map(|word| String::from_utf8_lossy(word)).collect::<Vec<_>>(), words);
}

/// At least `count` datagrams.
pub(crate) async fn hear(receiver: &mut Receiver, count: usize) -> Vec<Vec<u8>> {
    let mut heard = Vec::new();
    while heard.len() < count {
        heard.extend(receiver.recv().await.map(<[u8]>::to_vec));
    }
    heard
}

/// Listens, cancelling `recv` again and again, until `done`. Returns what was heard.
pub(crate) async fn listen_until(
    receiver: &mut Receiver,
    mut done: impl FnMut(&Receiver) -> bool,
) -> Vec<Vec<u8>> {
    let mut heard = Vec::new();
    while !done(receiver) {
        if let Ok(batch) = tokio::time::timeout(Duration::from_millis(2), receiver.recv()).await {
            heard.extend(batch.map(<[u8]>::to_vec));
        }
    }
    heard
}

/// How often this test has logged `phrase`.
pub(crate) fn logged(phrase: &str) -> usize {
    LOG.with_borrow(|log| log.matches(phrase).count())
}

#[track_caller]
pub(crate) fn assert_says(message: impl ToString, phrases: &[&str]) {
    let message = message.to_string();
    assert!(
        phrases.iter().all(|phrase| message.contains(phrase)),
        "{message:?} lacks one of {phrases:?}"
    );
}

struct LogWriter;

impl Write for LogWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        LOG.with_borrow_mut(|log| log.push_str(&String::from_utf8_lossy(bytes)));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
