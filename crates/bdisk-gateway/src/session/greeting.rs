//! How a client introduces itself: HELLO, AUTH and CLIENT.

use super::Session;
use super::about::{REDIS_VERSION, role, unknown_subcommand};
use crate::limits::NAME_BYTES;
use crate::resp::{Protocol, Refusal, Request, excerpt, integer, is};

impl Session {
    pub(super) fn hello(&mut self, request: &Request) -> Result<(), Refusal> {
        let protocol = match request.get(1).map(integer) {
            None => self.out.protocol,
            Some(Some(2)) => Protocol::Resp2,
            Some(Some(3)) => Protocol::Resp3,
            Some(Some(_)) => return Err(Refusal::new("NOPROTO unsupported protocol version")),
            Some(None) => {
                return Err(Refusal::new("ERR Protocol version is not an integer or out of range"));
            }
        };
        let (mut login, mut name) = (None, None);
        let mut options = request.starting_at(2);
        while let Some(option) = options.next() {
            let misused = || format!("ERR Syntax error in HELLO option '{}'", excerpt(option));
            if is(option, "auth") {
                login = Some(options.next().zip(options.next()).ok_or_else(misused)?);
            } else if is(option, "setname") {
                name = Some(options.next().ok_or_else(misused)?);
            } else {
                return Err(misused().into());
            }
        }
        login.map_or(Ok(()), |(user, password)| self.log_in(user, password))?;
        if self.needs_password {
            return Err(Refusal::new(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO AUTH \
                 <user> <pass> option can be used to authenticate the client and select the RESP protocol \
                 version at the same time",
            ));
        }
        name.map_or(Ok(()), |name| self.set_name(name))?;
        self.out.protocol = protocol;
        self.introduce();
        Ok(())
    }

    fn introduce(&mut self) {
        let out = &mut self.out;
        out.map(7);
        ["server", "redis", "version", REDIS_VERSION, "proto"]
            .iter()
            .for_each(|word| out.bulk(word));
        out.integer(out.protocol as u8);
        out.bulk("id");
        out.integer(self.id);
        let role = role(&self.shared, "replica");
        ["mode", "standalone", "role", role, "modules"].iter().for_each(|word| out.bulk(word));
        out.array(0);
    }

    pub(super) fn auth(&mut self, request: &Request) -> Result<(), Refusal> {
        match request.len() {
            2 if self.shared.password.is_none() => Err(Refusal::new(
                "ERR AUTH <password> called without any password configured for the default user. Are you \
                 sure your configuration is correct?",
            )),
            2 => self.log_in(b"default", &request[1]),
            3 => self.log_in(&request[1], &request[2]),
            _ => Err(Refusal::SYNTAX),
        }
        .map(|()| self.out.ok())
    }

    fn log_in(&mut self, user: &[u8], attempt: &[u8]) -> Result<(), Refusal> {
        let is_right =
            self.shared.password.as_ref().is_none_or(|password| password.matches(attempt));
        if !is_right || user != b"default" {
            return Err(Refusal::new(
                "WRONGPASS invalid username-password pair or user is disabled.",
            ));
        }
        self.needs_password = false;
        Ok(())
    }

    pub(super) fn client(&mut self, request: &Request) -> Result<(), Refusal> {
        let subcommand = excerpt(&request[1]).to_ascii_lowercase();
        match (subcommand.as_str(), request.len()) {
            ("id", 2) => self.out.integer(self.id),
            ("getname", 2) => self.out.optional(self.name.as_deref()),
            ("setname", 3) => self.set_name(&request[2]).map(|()| self.out.ok())?,
            ("setinfo", 4) if is(&request[2], "lib-name") || is(&request[2], "lib-ver") => {
                let (attribute, value) = (excerpt(&request[2]), excerpt(&request[3]));
                tracing::debug!(client = self.id, ?attribute, ?value, "a Redis client's library");
                self.out.ok();
            }
            ("setinfo", 4) => {
                return Err(format!("ERR Unrecognized option '{}'", excerpt(&request[2])).into());
            }
            ("info", 2) => {
                let name = String::from_utf8_lossy(self.name.as_deref().unwrap_or_default());
                let (id, resp) = (self.id, self.out.protocol as u8);
                self.out.text(&format!("id={id} name={name} db=0 user=default resp={resp}\n"));
            }
            ("id" | "getname" | "setname" | "setinfo" | "info", _) => {
                return Err(Refusal::arity(&format!("client|{subcommand}")));
            }
            _ => return Err(unknown_subcommand(request)),
        }
        Ok(())
    }

    fn set_name(&mut self, name: &[u8]) -> Result<(), Refusal> {
        if !name.iter().all(u8::is_ascii_graphic) {
            return Err(Refusal::new(
                "ERR Client names cannot contain spaces, newlines or special characters.",
            ));
        }
        if name.len() > NAME_BYTES {
            return Err(Refusal::new("ERR the name is past the limit of 4 KiB"));
        }
        self.name = (!name.is_empty()).then(|| name.into());
        Ok(())
    }
}
