//! Works out a profile from the environment and AWS's two files, with the precedence of AWS's own
//! client.
//!
//! An access key and its secret always come from one place, and go only to the server that belongs
//! with them. No metadata service is ever asked. This module takes no locks.

use std::io;
use std::path::PathBuf;
use std::sync::LazyLock;

use super::config_file::{AwsFileKind, ConfigFile};
use super::errors::unusable;

/// A function that returns the value of an environment variable.
pub(super) type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

/// Reads a variable of the process's own environment. An empty one counts as unset.
pub(super) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|it| it.trim().to_owned()).filter(|it| !it.is_empty())
}

/// Where a profile's keys come from.
#[derive(Clone, PartialEq)]
pub(super) enum CredentialSource {
    Keys {
        id: String,
        secret: String,
        token: Option<String>,
    },
    /// A command that prints the keys.
    Process(String),
}

/// One set of credentials, and the only server that gets to see them.
#[derive(Clone, PartialEq)]
pub(super) struct Profile {
    pub source: CredentialSource,
    /// The server that the user has configured, if any.
    pub endpoint: Option<String>,
    pub region: String,
    /// Whether the bucket's name goes in the host name, if the user has configured that.
    pub is_virtual: Option<bool>,
    pub ca_bundle: Option<PathBuf>,
    /// The start of the name of AWS's own server, such as `s3` or `s3-fips.dualstack`.
    service: String,
}

/// Checks that a value which is sent to the server is one word. Anything more may be a secret that
/// has slipped in, so the error does not quote the value.
fn check_word(name: &str, value: &str, banned: &[char]) -> io::Result<()> {
    match value.chars().find(|it| it.is_whitespace() || it.is_control() || banned.contains(it)) {
        None => Ok(()),
        Some(found) => Err(unusable(format!(
            "the {name} has {found:?} in it; give it as one word, on a line or in a variable of its own"
        ))),
    }
}

fn check_line(name: &str, value: &str) -> io::Result<()> {
    match value.contains('\n') {
        true => Err(unusable(format!("the {name} goes over several lines; give it on one"))),
        false => Ok(()),
    }
}

impl CredentialSource {
    /// Fails if these keys must not go into a request.
    pub fn checked(self) -> io::Result<Self> {
        if let Self::Keys { id, secret, token } = &self {
            check_word("access key's id", id, &[])?;
            check_word("session token", token.as_deref().unwrap_or_default(), &[])?;
            check_line("secret access key", secret)?;
        }
        Ok(self)
    }
}

/// The directory from which relative paths in the settings start.
static WORKING_DIRECTORY: LazyLock<PathBuf> =
    LazyLock::new(|| std::env::current_dir().unwrap_or_default());

/// Remembers the working directory. It must be called before the process changes to another.
pub(crate) fn note_working_directory() {
    LazyLock::force(&WORKING_DIRECTORY);
}

/// Makes a path from the settings absolute. Returns `None` for `~/` if the home directory is not
/// known.
fn resolve(environment: Environment, path: &str) -> Option<PathBuf> {
    let home = || environment("HOME").map(PathBuf::from).or_else(std::env::home_dir);
    match path.strip_prefix("~/") {
        Some(rest) => Some(home()?.join(rest)),
        None => Some(WORKING_DIRECTORY.join(path)),
    }
}

fn load(environment: Environment, kind: AwsFileKind) -> io::Result<ConfigFile> {
    let path = match kind {
        AwsFileKind::Config => environment("AWS_CONFIG_FILE").unwrap_or("~/.aws/config".into()),
        AwsFileKind::Credentials => {
            environment("AWS_SHARED_CREDENTIALS_FILE").unwrap_or("~/.aws/credentials".into())
        }
    };
    resolve(environment, &path).map_or(Ok(ConfigFile::default()), |it| ConfigFile::load(&it, kind))
}

/// Returns the keys in one `place`. An id without its secret is an error, since the next place may
/// hold another account's.
fn keys_in(
    place: &str,
    get: impl Fn(&str) -> Option<String>,
) -> io::Result<Option<CredentialSource>> {
    let Some(id) = get("aws_access_key_id") else { return Ok(None) };
    let secret = get("aws_secret_access_key").ok_or_else(|| {
        unusable(format!("{place} has an access key's id, but not its secret access key"))
    })?;
    let token = get("aws_session_token").or_else(|| get("aws_security_token"));
    Ok(Some(CredentialSource::Keys { id, secret, token }))
}

/// One profile's sections in the two files.
struct Sections {
    name: String,
    config: ConfigFile,
    credentials: ConfigFile,
}

impl Sections {
    fn setting(&self, key: &str) -> Option<String> {
        self.credentials.setting(&self.name, key).or_else(|| self.config.setting(&self.name, key))
    }

    fn s3_setting(&self, key: &str) -> Option<String> {
        [&self.credentials, &self.config].iter().find_map(|it| it.s3_setting(&self.name, key))
    }

    /// Returns the source of the profile's credentials, or `None` if it names none at all.
    fn source(&self) -> io::Result<Option<CredentialSource>> {
        let place = format!("the profile {:?}", self.name);
        let needs_process = |what: &str| {
            unusable(format!(
                "{place} uses {what}, which epsfs leaves to AWS's client; name another profile that \
                 has `credential_process = aws configure export-credentials --profile {}`",
                crate::text::printable(&self.name)
            ))
        };
        // Any keys beside a role are those from which the role is assumed, and have other rights.
        if self.setting("role_arn").is_some() {
            return Err(needs_process("a role"));
        }
        let keys = |file: &ConfigFile| keys_in(&place, |key| file.setting(&self.name, key));
        let process = || self.setting("credential_process").map(CredentialSource::Process);
        let source = match keys(&self.credentials)?.or_else(process) {
            None => keys(&self.config)?,
            found => found,
        };
        match source.is_none() && self.setting("sso_account_id").is_some() {
            true => Err(needs_process("single sign-on")),
            false => Ok(source),
        }
    }

    /// Returns the configured server. Providers' guides also put it beneath `s3 =`, for a plug-in
    /// of AWS's client.
    fn endpoint(&self) -> Option<String> {
        (self.setting("services").and_then(|it| self.config.s3_endpoint(&it)))
            .or_else(|| self.setting("endpoint_url"))
            .or_else(|| self.s3_setting("endpoint_url"))
    }
}

impl Profile {
    /// Reads the profile that an address names, or else the default one.
    ///
    /// A named profile takes neither keys nor a server from the environment, so no label can send
    /// one account's credentials to another account's server. Its own region and certificates come
    /// before the environment's, since a volume may span several servers.
    pub fn read(named: Option<&str>, environment: Environment) -> io::Result<Self> {
        let own = |variable: &str| environment(variable).filter(|_| named.is_none());
        let chosen = || own("AWS_PROFILE").or_else(|| own("AWS_DEFAULT_PROFILE"));
        let files = Sections {
            name: named.map(Into::into).or_else(chosen).unwrap_or("default".into()),
            config: load(environment, AwsFileKind::Config)?,
            credentials: load(environment, AwsFileKind::Credentials)?,
        };
        let source = match keys_in("the environment", |key| own(&key.to_ascii_uppercase()))? {
            None => files.source()?,
            found => found,
        };
        let no_credentials = || {
            let variables =
                named.map_or("set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or ", |_| "");
            unusable(format!(
                "there are no credentials; {variables}give the profile {:?} keys or a credential_process in ~/.aws",
                files.name
            ))
        };
        let either = |key: &str, variables: &[&str]| {
            let given = variables.iter().find_map(|it| environment(it));
            if named.is_some() {
                files.setting(key).or(given)
            } else {
                given.or(files.setting(key))
            }
        };
        let is_on = |key: &str| {
            let value = own(&format!("AWS_{}", key.to_ascii_uppercase()));
            (value.or_else(|| files.s3_setting(key)).or_else(|| files.setting(key)))
                .is_some_and(|it| it.eq_ignore_ascii_case("true"))
        };
        let fips = if is_on("use_fips_endpoint") { "-fips" } else { "" };
        let dualstack = if is_on("use_dualstack_endpoint") { ".dualstack" } else { "" };
        let profile = Self {
            source: source.ok_or_else(no_credentials)?.checked()?,
            endpoint: own("AWS_ENDPOINT_URL_S3")
                .or_else(|| own("AWS_ENDPOINT_URL"))
                .or_else(|| files.endpoint())
                .filter(|_| !is_on("ignore_configured_endpoint_urls")),
            region: either("region", &["AWS_REGION", "AWS_DEFAULT_REGION"])
                .unwrap_or("us-east-1".into()),
            is_virtual: (files.s3_setting("addressing_style"))
                .or_else(|| files.setting("addressing_style"))
                .filter(|it| it != "auto")
                .map(|it| it == "virtual"),
            ca_bundle: either("ca_bundle", &["AWS_CA_BUNDLE"])
                .map(|path| resolve(environment, &path).unwrap_or(path.into())),
            service: format!("s3{fips}{dualstack}"),
        };
        check_word("region", &profile.region, &['=', '/'])?;
        check_word("server's address", profile.endpoint.as_deref().unwrap_or_default(), &[])?;
        check_line("ca_bundle", &profile.ca_bundle.clone().unwrap_or_default().to_string_lossy())?;
        Ok(profile)
    }

    /// Returns the server for this access key. If none is configured, only keys that AWS has issued
    /// go to AWS, because the user may have forgotten to set a variable.
    pub fn endpoint_for(&self, key_id: &str) -> io::Result<String> {
        let is_plain = self.region.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-');
        let is_of_aws = is_plain && ["AKIA", "ASIA"].iter().any(|start| key_id.starts_with(start));
        let suffix = if self.region.starts_with("cn-") { ".cn" } else { "" };
        let of_aws = is_of_aws
            .then(|| format!("https://{}.{}.amazonaws.com{suffix}", self.service, self.region));
        self.endpoint.clone().or(of_aws).ok_or_else(|| {
            unusable("no server is configured for these credentials; set AWS_ENDPOINT_URL, or endpoint_url in their profile")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CONFIG: &str = "\u{feff}# comment\r\n[default]\r\nregion = garage\r\nendpoint_url = http://one.invalid\r\n\
        [profile  far]\nservices = own\ns3 =\n  addressing_style = virtual\n\
        [services own]\nsts =\n  endpoint_url = http://no.invalid\ns3 =\n  endpoint_url = http://two.invalid\n";
    const CREDENTIALS: &str = "[default]\naws_access_key_id=a\naws_secret_access_key=b\n\
        [far]\naws_access_key_id = c\naws_secret_access_key = d/+=;#\\\"\n[bare]\ncredential_process = x --y=z\n";

    fn read(named: Option<&str>, variables: &[(&str, &str)]) -> io::Result<Profile> {
        read_files([CONFIG, CREDENTIALS], named, variables)
    }

    fn read_files(
        [config, credentials]: [&str; 2],
        named: Option<&str>,
        variables: &[(&str, &str)],
    ) -> io::Result<Profile> {
        let home = tempfile::tempdir().unwrap();
        std::fs::create_dir(home.path().join(".aws")).unwrap();
        std::fs::write(home.path().join(".aws/config"), config).unwrap();
        std::fs::write(home.path().join(".aws/credentials"), credentials).unwrap();
        let all = [variables, &[("HOME", home.path().to_str().unwrap())]].concat();
        Profile::read(named, &|name| all.iter().find(|it| it.0 == name).map(|it| it.1.into()))
    }

    fn keys(id: &str, secret: &str) -> CredentialSource {
        CredentialSource::Keys { id: id.into(), secret: secret.into(), token: None }
    }

    #[test]
    fn credentials_stay_with_their_own_server() {
        let variables = [
            ("AWS_ACCESS_KEY_ID", "e"),
            ("AWS_SECRET_ACCESS_KEY", "f"),
            ("AWS_ENDPOINT_URL", "http://three.invalid"),
        ];
        let is = |found: io::Result<Profile>, source, endpoint: &str| {
            let found = found.ok().unwrap();
            assert!(found.source == source);
            assert_eq!(found.endpoint_for("").unwrap(), endpoint);
        };
        is(read(None, &[]), keys("a", "b"), "http://one.invalid");
        is(read(None, &variables), keys("e", "f"), "http://three.invalid");
        is(read(Some("far"), &variables), keys("c", "d/+=;#\\\""), "http://two.invalid");
        is(read(None, &[("AWS_PROFILE", "far")]), keys("c", "d/+=;#\\\""), "http://two.invalid");
        assert_eq!(read(Some("far"), &[]).ok().unwrap().is_virtual, Some(true));

        let bare = read(Some("bare"), &variables).ok().unwrap();
        assert!(bare.source == CredentialSource::Process("x --y=z".into()));
        assert!(bare.endpoint_for("GK123").unwrap_err().to_string().contains("no server"));
        assert_eq!(bare.endpoint_for("AKIA123").unwrap(), "https://s3.us-east-1.amazonaws.com");
        assert!(read(Some("absent"), &variables).err().unwrap().to_string().contains("\"absent\""));
    }

    const KEYS: &str = "[x]\naws_access_key_id = id\naws_secret_access_key = secret\n";

    #[test]
    fn each_form_that_the_aws_client_reads_gives_the_same_profile() {
        let ours = "endpoint_url = http://one.invalid:9000\nregion = home\n";
        let old = "aws_access_key_id = old\naws_secret_access_key = old\naws_session_token = old\n";
        for config in [
            format!("[profile x] # at home\n{ours}"),
            format!("[profile \"x\"]\n{ours}"),
            format!("[profile 'x']\n  ; a comment\n{}", ours.replace(" =", ":")),
            format!("[profile x]\n\t{}", ours.replace('\n', "\n\t").replace("region", "REGION")),
            format!(
                "[profile x]\ndynamodb =\n  endpoint_url = http://no.invalid\n  region = no\n{ours}"
            ),
            format!("[profile y]\ncredential_process = tool\n  --flag\n[profile x]\n{ours}"),
            format!("[profile x]\n{ours}{old}"),
            format!("[profile x]\n{ours}  {}", old.replace('\n', "\n  ")),
            format!("[profile x]\n{}", ours.replace('\n', " # at home\r")),
            format!("[work #2]\n[profile x] ; not [y]\n{ours}[profile y]\nregion = a\n b\n"),
            format!("[profile x]\n{ours}credential_process = false\n[x]\nregion = no\n"),
        ] {
            let found = read_files([&config, KEYS], Some("x"), &[("AWS_REGION", "no")]);
            let found = found.unwrap_or_else(|error| panic!("{config}: {error}"));
            assert!(found.source == keys("id", "secret"), "{config}");
            assert_eq!(found.endpoint_for("").unwrap(), "http://one.invalid:9000", "{config}");
            assert_eq!(found.region, "home", "{config}");
        }
        let config = format!("[profile x]\n{old}credential_process = sh -c 'a ; b #c'\n  --flag\n");
        let found = read_files([&config, ""], Some("x"), &[("AWS_REGION", "home")]).ok().unwrap();
        assert!(found.source == CredentialSource::Process("sh -c 'a ; b #c' --flag".into()));
        assert_eq!(found.region, "home");
    }

    #[test]
    fn names_and_secrets_may_have_any_character() {
        for name in ["büro", "nas(old)", "work #2", "a;b", "o'neil", "a[1]"] {
            for secret in ["#Passw0rd", "my pass #1", "a ;b", "\"a\"", "a=b:c"] {
                let config = format!("[profile \"{name}\"]\nregion = home\n");
                let credentials = KEYS.replace("= secret", &format!("= {secret}"));
                let files = [&config[..], &credentials.replace("[x]", &format!("[{name}]"))];
                let found = read_files(files, None, &[("AWS_PROFILE", name)]).ok().unwrap();
                assert!(found.source == keys("id", secret), "{name} {secret}");
                assert_eq!(found.region, "home", "{name}");
            }
        }
    }

    #[test]
    fn a_profile_chooses_among_the_servers_of_aws() {
        let config = "[profile x]\nendpoint_url = http://no.invalid\nuse_fips_endpoint = true\n\
            ignore_configured_endpoint_urls = True\ns3 =\n  use_dualstack_endpoint = true\n";
        let found = read_files([config, KEYS], None, &[("AWS_DEFAULT_PROFILE", "x")]).ok().unwrap();
        let expected = "https://s3-fips.dualstack.us-east-1.amazonaws.com";
        assert_eq!(found.endpoint_for("AKIA123").unwrap(), expected);
    }

    #[test]
    fn a_profile_that_cannot_be_followed_says_why_and_quotes_no_secret() {
        for (files, complaint) in [
            (["[profile x]\nrole_arn = arn\nsource_profile = x\n", KEYS], "uses a role"),
            (["[profile x]\nsso_account_id = 1\n", ""], "uses single sign-on"),
            (["", "[x]\naws_access_key_id = id\n"], "not its secret access key"),
            (["", "[x]\n\nhunter2\n"], "credentials\" has a mistake on line 3"),
            (["[profile x]\nregion = home\n  hunter2\n", KEYS], "the region has '\\n'"),
            (["[profile x]\nregion = home,secret=hunter2\n", KEYS], "the region has '='"),
            (["[profile x]\nendpoint_url = http://a/\n hunter2\n", KEYS], "server's address has"),
            (["[profile x]\nca_bundle = a\n hunter2\n", KEYS], "ca_bundle goes over"),
            (["", &KEYS.replace("= id", "= id hunter2")], "id has ' '"),
            (["", &format!("{KEYS}aws_session_token = a\n hunter2")], "session token has"),
        ] {
            let error = read_files(files, Some("x"), &[]).err().unwrap().to_string();
            assert!(error.contains(complaint) && !error.contains("hunter2"), "{error}");
        }
    }
}
