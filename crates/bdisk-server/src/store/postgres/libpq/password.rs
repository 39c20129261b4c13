//! The password file: lines of `HOST:PORT:DATABASE:USER:PASSWORD`, in which `*` matches anything.

/// The password of the first line that matches the host, the port, the database and the user.
pub(super) fn find(file: &[u8], login: [&str; 4]) -> Option<Vec<u8>> {
    let lines = file.split(|&byte| byte == b'\n').filter(|line| !line.starts_with(b"#"));
    lines.map(|line| line.strip_suffix(b"\r").unwrap_or(line)).find_map(|mut line| {
        for wanted in login {
            line = line.strip_prefix(b"*:").or_else(|| {
                let (value, rest) = field(line);
                rest.filter(|_| value == wanted.as_bytes())
            })?;
        }
        Some(field(line).0)
    })
}

/// The first field without its backslashes, and what follows its colon if it has one.
fn field(mut line: &[u8]) -> (Vec<u8>, Option<&[u8]>) {
    let mut value = Vec::new();
    loop {
        match line {
            [] => return (value, None),
            [b':', rest @ ..] => return (value, Some(rest)),
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => {
                value.push(*byte);
                line = rest;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_first_line_that_matches_gives_the_password() {
        let file = b"#db:*:*:*:comment\ndb:1:shop\n\\:\\:1:*:*:me:a\\:b\\\\:c\r\ndb:1:*:me:first\n*:*:*:me:any";
        let find = |login| super::find(file, login).map(|found| String::from_utf8(found).unwrap());
        assert_eq!(find(["::1", "1", "shop", "me"]).unwrap(), "a:b\\");
        assert_eq!(find(["db", "1", "shop", "me"]).unwrap(), "first");
        assert_eq!(find(["db", "2", "shop", "me"]).unwrap(), "any");
        assert_eq!(find(["#db", "1", "shop", "you"]), None);
    }
}
