//! Offline requests of three tickets into the server's core, and their scripts into the sandbox.
//!
//! No request is answered twice, and a transaction that has ended gives every later sending the same answer.
#![no_main]

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::Duration;

use bdisk_fuzz::{Input, Server};
use bdisk_server::TicketInfo;
use bdisk_server::core::JobHost;
use bdisk_steps::Rows;
use bdisk_wire::offline::{
    Answer, Intent, Lease, Mode, OfflineRequest, Ran, Script, Seen, Step, Submission,
};
use bdisk_wire::uplink::{Commit, Reply, Request, Write};
use bdisk_wire::{CommitId, Position, Span, decode, encode};

const KEYS: &[&str] = &["", "a", "a/1", "b"];
const NAMES: &[&str] = &["s", "t", "u"];
const JSON: &[&str] = &["{}", "1", r#"{"k":"a","n":[1,2.5]}"#, "null"];
/// Statements, and the pieces of others.
const CODE: &str = r#"1 true put("a",1); put("b",get("a")); delete("a/1"); get("a") scan("a") throw params.k params.n
    results.s result tentative let s m = "aé" [1,2] #{k:1} 0..3 -1 2.5 9223372036854775807 'c' () ( ) { } [ ] , ; . + - * /
    += == < ?? ?. for in if else loop range len get set push remove insert extract split sub_string replace index_of
    contains truncate sort dedup keys to_json parse_json to_upper `${s}`"#;

/// It reads nothing beyond the job's own state, and stops a script after about 2,000 operations.
#[derive(Default)]
struct Impatient(Cell<bool>);

impl JobHost for Impatient {
    fn read(&self, _: &Span) -> Option<(Position, Rows)> {
        None
    }

    fn interruption(&self) -> Option<String> {
        self.0.replace(true).then(|| "it takes too long".into())
    }
}

fn text<'a>(input: &mut Input<'a>, words: &[&'a str]) -> String {
    String::from_utf8_lossy(input.word(words)).into()
}

fn some<'a, T>(input: &mut Input<'a>, most: u8, item: impl Fn(&mut Input<'a>) -> T) -> Vec<T> {
    (0..input.byte() % (most + 1)).map(|_| item(input)).collect()
}

fn id(input: &mut Input) -> CommitId {
    CommitId([input.byte() % 4; 12])
}

fn span(input: &mut Input) -> Span {
    let kind = [Span::Key, Span::Prefix][usize::from(input.byte() % 2)];
    kind(input.word(KEYS).into())
}

fn write(input: &mut Input) -> Write {
    let key = input.word(KEYS).into();
    Write { key, value: input.pick(&[true, false]).then(|| input.word(JSON).into()) }
}

fn script(input: &mut Input) -> Script {
    static WORDS: std::sync::LazyLock<Vec<&str>> =
        std::sync::LazyLock::new(|| CODE.split_whitespace().collect());
    let text = some(input, 31, |input| text(input, &WORDS)).join(" ");
    Script { text, first_line: u32::try_from(input.number()).ok() }
}

fn ran(input: &mut Input) -> Ran {
    let step = Step {
        name: text(input, NAMES),
        after: some(input, 2, |input| text(input, NAMES)),
        params: text(input, JSON),
        run: script(input),
        accept: input.pick(&[false, true]).then(|| script(input)),
    };
    // No state has this digest, so a step that has read anything runs again.
    let reads = some(input, 2, |input| Seen { span: span(input), digest: [0; 20] });
    let (tentative, result) = (text(input, JSON), text(input, JSON));
    Ran { step, tentative, result, reads, writes: some(input, 2, write) }
}

fn lease(input: &mut Input) -> Lease {
    use Mode::*;
    let modes = [Read, OptimisticRead, Write, WriteOverWriters, WriteOverReaders, OptimisticWrite];
    Lease { span: span(input), mode: input.pick(&modes), length_us: micros(input) }
}

fn micros(input: &mut Input) -> u64 {
    input.number().saturating_mul(1000)
}

fn request(input: &mut Input) -> Option<OfflineRequest> {
    let request = match input.byte() % 8 {
        0 => return decode(input.bytes()).ok(),
        1 => input.pick(&[
            |_| OfflineRequest::Mark,
            |_| OfflineRequest::List,
            OfflineRequest::Fetch,
            OfflineRequest::Revoke,
        ])(id(input)),
        _ => {
            let submission = Submission {
                id: id(input),
                mark: Default::default(),
                stage: input.number(),
                intent: input.pick(&[Intent::Commit, Intent::Validate, Intent::Abort]),
                steps: some(input, 3, ran),
                leases: some(input, 2, lease),
            };
            OfflineRequest::Submit { submission, patience_us: micros(input) }
        }
    };
    decode(&encode(&request)).ok()
}

fn ticket(input: &mut Input) -> TicketInfo {
    let tickets = [("admin", "", true), ("clerk", "a", true), ("guest", "b", false)];
    let (name, write, lease) = input.pick(&tickets);
    TicketInfo { name: name.into(), admin: name == "admin", write: vec![write.into()], lease }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut input = Input(bytes);
    let mut server = Server::new(&mut input);
    // By tag, the requests without an answer, and the transaction that each submits.
    let (mut unanswered, mut last_tag) = (BTreeMap::new(), 0);
    let mut endings = BTreeMap::new();

    while let Some(step) = input.step(6) {
        last_tag += 1;
        match step {
            0 | 1 => {
                let Some(request) =
                    request(&mut input).filter(|request| request.check_limits().is_ok())
                else {
                    continue;
                };
                let id = if let OfflineRequest::Submit { submission, .. } = &request {
                    Some(submission.id)
                } else {
                    None
                };
                unanswered.insert(last_tag, id);
                server.request_with(&ticket(&mut input), last_tag, Request::Offline(request));
            }
            2 => {
                let (id, writes) = (CommitId::derive(&[3; 32], last_tag), vec![write(&mut input)]);
                unanswered.insert(last_tag, None);
                server
                    .request(last_tag, Request::Commit(Commit { id, writes, ..Commit::default() }));
            }
            3 => {
                if let Some(job) = server.core.poll_job() {
                    server.core.handle_job_result(server.core.run(), job.run(Impatient::default()));
                }
            }
            4 => server.finish_storing(),
            _ => server.now = server.now + Duration::from_millis(input.byte().into()),
        }
        while let Some(reply) = server.poll_reply() {
            let id = unanswered.remove(&reply.tag).expect("it has no answer yet");
            decode::<Reply>(&encode(&reply.body)).expect("an agent can read the answer");
            if let (
                Some(id),
                Reply::Offline(answer @ (Answer::Committed { .. } | Answer::Refused(_))),
            ) = (id, reply.body)
            {
                assert_eq!(*endings.entry(id).or_insert(answer.clone()), answer);
            }
        }
    }
    server.pass(Duration::from_millis(10), drop);
});
