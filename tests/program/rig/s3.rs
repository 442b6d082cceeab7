//! An S3 server on the loopback address, behind a proxy that counts requests and injects faults.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::Value;

use super::{Rig, wait_for, walk};

const TOP: &str = env!("CARGO_MANIFEST_DIR");

pub struct Server {
    /// The directory of the bucket `pool`, in which each object is a file.
    pub bucket: PathBuf,
    pub pid: u32,
    pub endpoint: String,
    /// The server's address without the proxy.
    pub bypass: String,
    pub key: String,
    pub secret: String,
    proxy_port: u16,
}

/// A command that runs at a higher priority, which only root is granted. A server stands for
/// another machine: if it had to share the processor with all the tests, a repair's hundred
/// requests at once would time out.
fn favoured(program: &str) -> Command {
    let mut command = Command::new("nice");
    command.args(["-n", "-15", program]);
    command
}

impl Server {
    /// Changes the proxy's settings, and returns its counts since the last call.
    pub fn ask_proxy(&self, settings: &str) -> Value {
        let (mut stream, mut answer) =
            (TcpStream::connect(("127.0.0.1", self.proxy_port)).unwrap(), String::new());
        write!(stream, "GET /-?{settings} HTTP/1.1\r\n\r\n").unwrap();
        stream.read_to_string(&mut answer).unwrap();
        serde_json::from_str(answer.split_once("\r\n\r\n").unwrap().1).unwrap()
    }

    pub fn requests(&self) -> u64 {
        let counts = self.ask_proxy("");
        ["PUT", "GET", "HEAD", "LIST", "DELETE"]
            .iter()
            .filter_map(|method| counts[method].as_u64())
            .sum()
    }

    pub fn ballast_pieces(&self) -> usize {
        walk(&self.bucket).iter().filter(|it| it.to_string_lossy().contains("/ballast-")).count()
    }

    pub fn empty(&self, prefix: &str) {
        wait_for("a prefix to go", || fs::remove_dir_all(self.bucket.join(prefix)).is_ok());
    }
}

impl Rig {
    /// Starts a proxy in front of the server at `port`, and returns the proxy's port.
    pub fn start_proxy(&self, name: &str, port: u16, flags: &[&str]) -> u16 {
        let said = self.dir.join(format!("{name}.port"));
        let mut proxy = favoured("python3");
        proxy.args(["-B", &format!("{TOP}/tools/s3/proxy.py"), &port.to_string()]).args(flags);
        self.spawn(proxy.current_dir(&self.dir).stdout(fs::File::create(&said).unwrap()));
        let own = || fs::read_to_string(&said).unwrap().strip_suffix('\n')?.parse().ok();
        wait_for("the proxy", || own().is_some());
        own().unwrap()
    }

    /// Starts a server with keys of its own, which becomes the profile `name`.
    pub fn start_s3(&self, name: &str) -> Server {
        let (root, key, secret) =
            (self.dir.join(name), format!("{name}-key"), format!("{name}-secret"));
        fs::create_dir_all(root.join("pool")).unwrap();
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let mut server = favoured(&format!("{TOP}/target/servers/bin/s3s-fs"));
        server.args([
            "--host=127.0.0.1",
            &format!("--port={port}"),
            "--access-key",
            &key,
            "--secret-key",
            &secret,
        ]);
        let pid = self.spawn(server.arg(&root).stdout(Stdio::null()).stderr(Stdio::null()));
        let proxy_port = self.start_proxy(name, port, &[]);
        wait_for("the server", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        let endpoint = format!("http://127.0.0.1:{proxy_port}");
        let mut config =
            fs::File::options().append(true).create(true).open(self.dir.join("aws")).unwrap();
        let settings = format!(
            "endpoint_url = {endpoint}\naws_access_key_id = {key}\naws_secret_access_key = {secret}"
        );
        writeln!(config, "[profile {name}]\n{settings}").unwrap();
        let bypass = format!("http://127.0.0.1:{port}");
        Server { bucket: root.join("pool"), pid, endpoint, bypass, key, secret, proxy_port }
    }

    /// A program's command that knows of no server but this rig's.
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        for (name, _) in
            std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"AWS_"))
        {
            command.env_remove(name);
        }
        command
            // The health of this machine's own drives must not decide a test.
            .env("EPSFS_SMARTCTL", "")
            .env("AWS_CONFIG_FILE", self.dir.join("aws"))
            .env("AWS_SHARED_CREDENTIALS_FILE", "/dev/null");
        command
    }
}
