//! What only a whole server process shows: its memory under strangers' connections, and its logs.

use std::fs;

use crate::harness::{Cell, Process};
use crate::http::Site;

#[cfg(target_os = "linux")]
#[test]
fn huge_lengths_and_a_thousand_idle_connections_of_each_kind_cost_under_64_mib() {
    use bdisk_net::{Ticket, frame, tls};
    use bdisk_wire::uplink::{Greeting, Hello};
    use tokio::io::AsyncWriteExt;

    rlimit::increase_nofile_limit(8192).unwrap();
    let mut cell = Cell::start_with(&["--handshake-timeout", "10m"]);
    let status = format!("/proc/{}/status", cell.server().child.id());
    let kib = |field: &str| -> u64 {
        let status = fs::read_to_string(&status).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
        line.trim_end_matches("kB").trim().parse().unwrap()
    };
    cell.put(&["k", "before"]);
    let before = kib("VmRSS:");

    let access = Ticket::load(&cell.path("bdisk-data/admin.ticket")).unwrap().uplink.unwrap();
    let mut hello = Vec::new();
    frame::append(&mut hello, &bdisk_wire::encode(&Hello { version: 1, token: access.token.0 }));
    let connect = async |bytes: &[u8]| {
        let mut stream = tls::connect(access.address, access.certificate_sha256).await.unwrap();
        stream.write_all(bytes).await.unwrap();
        stream.flush().await.unwrap();
        stream
    };
    let (mut silent, mut idle) = (Vec::new(), Vec::new());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    for round in 0..4 {
        runtime.block_on(async {
            for _ in 0..250 {
                let mut seated = connect(&hello).await;
                let greeting = frame::read(&mut seated, 1000).await.unwrap().unwrap();
                assert!(bdisk_wire::decode::<Greeting>(&greeting).unwrap().is_ok());
                idle.extend([seated, connect(&[]).await]);
                silent.push(std::net::TcpStream::connect(access.address).unwrap());
            }
            // 4 GiB without a ticket and with one, and the longest length that is allowed.
            for (first, len) in [(&[][..], u32::MAX), (&hello, u32::MAX), (&hello, 17 << 20)] {
                idle.push(connect(&[first, &len.to_be_bytes()].concat()).await);
            }
        });
        cell.put(&["k", &round.to_string()]);
    }
    assert_eq!(cell.read(&["get", "k", "--json"]).rows()[0]["value"], "3");
    let cost = kib("VmHWM:").saturating_sub(before);
    println!("{before} KiB before, and at most {cost} KiB more");
    assert!(cost < 64 << 10);
}

#[test]
fn no_secret_reaches_a_log_or_http() {
    let mut cell = Cell::new();
    let verbose =
        |cell: &Cell, args: &[&str]| Process::spawn(cell.command(args).env("BDISK_LOG", "trace"));
    cell.adopt(verbose(&cell, &cell.serve_args(&["--encrypt", "--http", "127.0.0.1:0"])));
    let mut agent = verbose(&cell, &["agent", "--json", "--http", "127.0.0.1:0"]);
    let sites = [Site::of(&cell.ready), Site::of(&agent.row())];
    cell.put(&["k", "v"]);
    let mut shown = cell.ready.to_string();
    for site in sites {
        shown.extend(["/", "/status", "/metrics", "/healthz"].map(|path| site.get(path).body));
    }
    let mut runs = vec![agent.stop("TERM"), cell.stop("TERM")];

    let path = cell.path("bdisk-data/keyring.toml");
    let keyring = fs::read_to_string(&path).unwrap();
    let files =
        keyring.clone() + &fs::read_to_string(cell.path("bdisk-data/admin.ticket")).unwrap();
    let names = ["signing_seed", "certificate_key", "secret", "token"];
    let secrets = names.map(|name| {
        let value = files.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(" = "));
        value.unwrap().trim_matches('"')
    });
    // An error about a damaged line is the likeliest place for one.
    for secret in &secrets[..3] {
        for damage in ["z", "\"\""] {
            fs::write(&path, keyring.replace(secret, &format!("{secret}{damage}"))).unwrap();
            runs.push(cell.run(&cell.serve_args(&[])));
            runs.last().unwrap().refused(&["keyring.toml"]);
        }
    }
    shown.extend(runs.into_iter().flat_map(|run| [run.stdout, run.stderr]));
    for (name, secret) in names.iter().zip(secrets) {
        assert!(!shown.contains(&secret[secret.len() - 16..]), "{name} in {shown}");
    }
}
