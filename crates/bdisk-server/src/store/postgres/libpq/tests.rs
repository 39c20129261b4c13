use std::fs;
use std::path::Path;

use bdisk_net::tls::Trust;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose,
    GeneralSubtree, IsCa, KeyPair, KeyUsagePurpose, NameConstraints, SigningKey, date_time_ymd,
};
use rustls::pki_types::{CertificateDer, UnixTime};
use x509_cert::der::asn1::BitString;
use x509_cert::der::{Decode, Encode};

use super::StoreUrl;
use super::certificate::Policy;
use super::tls::Mode;

/// `variables` are `NAME=VALUE`, with spaces between them.
fn parse(url: &str, variables: &str) -> Result<StoreUrl, String> {
    let variables = variables.split_whitespace().map(|pair| pair.split_once('=').unwrap());
    StoreUrl::parse(url, &variables.map(|(name, value)| (name.into(), value.into())).collect())
}

fn said(url: &str, variables: &str) -> String {
    parse(url, variables).map_or_else(|problem| problem, |url| format!("{url} {url:?}"))
}

fn write_private(path: &Path, content: &str) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    bdisk_net::write_secret(path, content.as_bytes()).unwrap();
}

#[test]
fn nothing_shows_the_password() {
    for (text, shown) in [
        ("postgres://me:s3cret@db/shop", "postgres://me@db:5432/shop"),
        ("postgresql://a:1,[::1]:2/shop?password=s3cret", "@a:1,[::1]:2/shop"),
        ("postgres://me:s3cret@db:port/shop", "invalid value for option `port`"),
        ("postgres://me:s3cret/shop", "invalid value for option `port`"),
        ("postgres://me:a@s3cret@db/shop", "write @ as %40"),
        ("postgres://db/shop?password=s3cret@a", "write @ as %40"),
        ("postgres://db/shop?password=a&s3cret=b", "a parameter is unknown"),
        ("postgres://db/shop?password=a&s3cret", "a parameter is unknown"),
        ("postgres://me:s3cret@db/shop?sslmode=verify-full", "needs sslrootcert=FILE"),
        ("postgres://me:s3cret@db/shop?sslmode=yes", "sslmode is disable"),
        ("postgres://me:s3cret@db/shop?sslrootcert=absent.pem", "absent.pem"),
        ("postgres://db/shop?sslpassword=s3cret", "the setting sslpassword"),
        ("mysql://me:s3cret@db/shop", "write it as postgres://"),
    ] {
        let said = said(text, "");
        assert!(said.contains(shown) && !said.contains("s3cret"), "{text}: {said}");
    }
}

#[test]
fn parameters_override_the_url_and_the_environment_fills_its_gaps() {
    for (text, variables, place) in [
        ("me@db/shop", "PGPORT=1 PGHOST=other PGUSER=you PGDATABASE=x", "me@db:1/shop"),
        ("me@db:2/shop", "PGPORT=1", "me@db:2/shop"),
        ("", "PGHOST=a,b PGPORT=1 PGUSER=me", "me@a:1,b:1/me"),
        ("me@a,b:2/shop", "PGPORT=1", "me@a:5432,b:2/shop"),
        ("me@db:2/shop?port=3&dbname=x&user=you", "", "you@db:3/x"),
        ("me@db/shop?host=/run/pg", "", "me@%2Frun%2Fpg:5432/shop"),
        ("me@:2/shop?host=a,b", "", "me@a:2,b:2/shop"),
        ("me@db/shop", "PGHOSTADDR=192.0.2.1", "me@192.0.2.1:5432/shop"),
        ("me@/shop?hostaddr=::1,&host=a,b&port=1,", "", "me@[::1]:1,b:5432/shop"),
        ("m%65@%2Ftmp/sh%6Fp?%70ort=1", "", "me@%2Ftmp:1/shop"),
    ] {
        let url = parse(&format!("postgres://{text}"), variables).unwrap();
        assert_eq!(url.to_string(), format!("postgres://{place}"), "{text} with {variables}");
    }
    assert!(parse("postgres://me@/shop", "").unwrap().hosts[0].is_socket());
}

#[test]
fn what_cannot_be_honoured_is_refused_by_name() {
    for (query, variables, name) in [
        ("replication=database", "", "replication"),
        ("sslmod=require", "", "sslmod"),
        ("gssencmode=require", "", "gssencmode"),
        ("", "PGGSSENCMODE=require", "gssencmode"),
        ("", "PGREQUIREPEER=postgres", "PGREQUIREPEER"),
        ("", "PGREQUIREAUTH=scram-sha-256", "PGREQUIREAUTH"),
        ("", "PGTARGETSESSIONATTRS=standby", "target_session_attrs"),
        ("", "PGSSLMAXPROTOCOLVERSION=TLSv1.2", "ssl_max_protocol_version"),
        ("", "PGSERVICE=absent PGSYSCONFDIR=absent", "[absent]"),
        ("sslcertmode=require", "", "sslcertmode"),
        ("sslnegotiation=direct", "", "sslnegotiation"),
        ("sslrootcert=system&sslmode=require", "", "sslrootcert=system"),
        ("host=&hostaddr=::1&sslmode=verify-full", "", "hostaddr"),
        ("hostaddr=::1,::2", "", "hostaddr"),
        ("port=1,2", "", "port"),
    ] {
        let problem = parse(&format!("postgres://me@db/shop?{query}"), variables).unwrap_err();
        assert!(problem.contains(name), "{query} with {variables}: {problem}");
    }
}

#[test]
fn the_mode_of_tls_comes_from_the_url_or_else_the_environment() {
    for (query, variables, mode) in [
        ("", "", Mode::Prefer),
        ("", "PGSSLMODE=verify-ca", Mode::VerifyCa),
        ("sslmode=allow", "PGSSLMODE=require", Mode::Allow),
        ("ssl=true", "", Mode::Require),
        ("", "PGREQUIRESSL=1", Mode::Require),
        ("", "PGREQUIRESSL=1 PGSSLMODE=disable", Mode::Disable),
        ("sslrootcert=root.crt", "", Mode::VerifyFull),
        ("", "PGSSLROOTCERT=system", Mode::VerifyFull),
    ] {
        let url = parse(&format!("postgres://me@%2Frun/shop?{query}"), variables).unwrap();
        assert_eq!(url.tls.mode, mode, "{query} with {variables}");
    }
}

#[test]
fn the_files_in_the_home_directory_are_used() {
    let home = tempfile::tempdir().unwrap();
    let variables = format!("HOME={} PGPORT=9 PGUSER=me", home.path().display());
    let services = "[other]\nhost=no\n[shop]\n# a comment\nhost=db\nport=1\n[next]\nuser=no";
    write_private(&home.path().join(".pg_service.conf"), services);
    write_private(&home.path().join(".pgpass"), "db:2:*:*:no\ndb:1:shop:me:filed");
    let text = "postgres:///shop?service=shop&sslmode=require";
    let url = parse(text, &variables).unwrap();
    assert_eq!(url.to_string(), "postgres://me@db:1/shop");
    assert_eq!(url.filed_password(&url.hosts[0]).unwrap().unwrap(), b"filed");
    let given = parse(text, &format!("{variables} PGPASSWORD=given")).unwrap();
    assert_eq!(given.filed_password(&url.hosts[0]), Ok(None));
    #[cfg(unix)]
    {
        let open = std::os::unix::fs::PermissionsExt::from_mode(0o644);
        fs::set_permissions(home.path().join(".pgpass"), open).unwrap();
        assert!(url.filed_password(&url.hosts[0]).unwrap_err().contains("chmod 600"));
    }

    assert!(url.is_exposed());
    write_private(&home.path().join(".postgresql/root.crt"), "no certificate");
    assert!(said(text, &variables).contains("root.crt holds no certificate"));
}

#[test]
fn only_an_unchecked_remote_host_is_exposed() {
    let is_exposed = |text| parse(text, "").unwrap().is_exposed();
    assert!(is_exposed("postgres://db/shop?sslmode=require"));
    assert!(is_exposed("postgres://localhost/shop?hostaddr=192.0.2.1"));
    assert!(!is_exposed("postgres://127.0.0.1/shop"));
    assert!(!is_exposed("postgres://%2Frun%2Fpostgresql/shop"));
}

type Signer = CertifiedIssuer<'static, KeyPair>;

/// A certificate with this common name, which is self-signed unless it has an issuer.
fn issue(name: &str, issuer: Option<&Signer>, edit: impl Fn(&mut CertificateParams)) -> Signer {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, name);
    edit(&mut params);
    let key = KeyPair::generate().unwrap();
    match issuer {
        Some(issuer) => Signer::signed_by(params, key, issuer).unwrap(),
        None => Signer::self_signed(params, key).unwrap(),
    }
}

fn authority(params: &mut CertificateParams) {
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
}

/// The same in version 1, signed by `signer`.
fn version_1(certificate: &Signer, signer: &Signer) -> CertificateDer<'static> {
    let mut certificate = x509_cert::Certificate::from_der(certificate.der()).unwrap();
    let fields = &mut certificate.tbs_certificate;
    (fields.version, fields.extensions) = (x509_cert::Version::V1, None);
    let signature = signer.key().sign(&fields.to_der().unwrap()).unwrap();
    certificate.signature = BitString::from_bytes(&signature).unwrap();
    certificate.to_der().unwrap().into()
}

fn passes(shown: &CertificateDer<'_>, chain: &[&Signer], roots: &[&Signer], host: &str) -> bool {
    let ders = |all: &[&Signer]| all.iter().map(|one| one.der().clone()).collect::<Vec<_>>();
    let policy = Policy { roots: Some(ders(roots)), revocations: vec![], host: Some(host.into()) };
    policy.check(shown, &ders(chain), UnixTime::now()).is_ok()
}

#[test]
fn a_certificate_of_version_1_needs_its_issuers_signature_like_any_other() {
    let [root, impostor] = [(); 2].map(|()| issue("root", None, authority));
    let server = issue("db", Some(&root), |_| {});
    assert!(passes(&version_1(&server, &root), &[], &[&root], "db"));
    assert!(!passes(&version_1(&server, &root), &[], &[&root], "other"));
    assert!(!passes(&version_1(&server, &impostor), &[&impostor], &[&root], "db"));
    assert!(!passes(&version_1(&server, &server), &[], &[&root], "db"));

    let middle = issue("middle", Some(&root), authority);
    let below = version_1(&issue("db", Some(&middle), |_| {}), &middle);
    assert!(passes(&below, &[&middle], &[&root], "db"));
    assert!(passes(&below, &[], &[&root, &middle], "db"));
    assert!(!passes(&below, &[], &[&root], "db"));
    assert!(!passes(&below, &[&middle], &[&middle], "db"));
}

#[test]
fn a_self_signed_certificate_passes_only_as_its_own_root() {
    let [own, other] = [(); 2].map(|()| issue("db", None, authority));
    assert!(passes(own.der(), &[], &[&other, &own], "db"));
    assert!(!passes(own.der(), &[&own], &[&other], "db"));
    let expired = issue("db", None, |params| params.not_after = date_time_ymd(2001, 1, 1));
    assert!(!passes(expired.der(), &[], &[&expired], "db"));
}

#[test]
fn the_limits_on_an_issuer_bind_a_name_in_the_subject() {
    type Edit = fn(&mut CertificateParams);
    fn only_below(params: &mut CertificateParams, domain: &str) {
        let permitted_subtrees = vec![GeneralSubtree::DnsName(domain.into())];
        params.name_constraints =
            Some(NameConstraints { permitted_subtrees, excluded_subtrees: vec![] });
    }
    let limits: [(Edit, bool); 5] = [
        (|params| only_below(params, "shop.example"), true),
        (|params| only_below(params, "other.example"), false),
        (|params| params.is_ca = IsCa::ExplicitNoCa, false),
        (|params| params.key_usages = vec![KeyUsagePurpose::DigitalSignature], false),
        (|params| params.not_after = date_time_ymd(2001, 1, 1), false),
    ];
    let root = issue("root", None, authority);
    for (index, (limit, is_valid)) in limits.into_iter().enumerate() {
        for above in [None, Some(&root)] {
            let issuer = issue("issuer", above, |params| (authority(params), limit(params)).1);
            let server = version_1(&issue("db.shop.example", Some(&issuer), |_| {}), &issuer);
            let roots = [above.unwrap_or(&issuer)];
            assert_eq!(passes(&server, &[&issuer], &roots, "db.shop.example"), is_valid, "{index}");
        }
    }

    let shallow = issue("root", None, |p| p.is_ca = IsCa::Ca(BasicConstraints::Constrained(0)));
    let middle = issue("middle", Some(&shallow), authority);
    assert!(!passes(issue("db", Some(&middle), |_| {}).der(), &[&middle], &[&shallow], "db"));
    let for_clients: [Edit; 2] = [
        |params| params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth],
        |params| (authority(params), params.key_usages = vec![KeyUsagePurpose::CrlSign]).1,
    ];
    for edit in for_clients {
        assert!(!passes(issue("db", Some(&root), edit).der(), &[], &[&root], "db"));
    }
}

#[test]
fn the_common_name_counts_unless_an_alternative_name_is_of_the_hosts_kind() {
    let root = issue("root", None, authority);
    for (common, alternative, host, is_named) in [
        ("DB", None, "db", true),
        ("db", Some("other"), "db", false),
        ("db", Some("other"), "other", true),
        ("db", Some("192.0.2.1"), "db", true),
        ("db", Some("192.0.2.1"), "192.0.2.1", true),
        ("192.0.2.1", Some("other"), "192.0.2.1", true),
        ("192.0.2.1", Some("192.0.2.2"), "192.0.2.1", false),
        ("*.shop.example", None, "db.shop.example", true),
        ("*.shop.example", None, "a.db.shop.example", false),
        ("*.shop.example", None, "shop.example", false),
    ] {
        let names = CertificateParams::new(Vec::from_iter(alternative.map(String::from))).unwrap();
        let server = issue(common, Some(&root), |params| {
            params.subject_alt_names.clone_from(&names.subject_alt_names);
        });
        assert_eq!(passes(server.der(), &[], &[&root], host), is_named, "{common} for {host}");
    }
}
