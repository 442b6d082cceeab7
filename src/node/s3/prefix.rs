//! Implements [`ObjectStore`] with S3's requests.
//!
//! The lock that keeps out this machine's other processes is a Unix socket with an abstract name,
//! which ends with its process. No request is made under any mutex here.

use std::collections::{BTreeSet, HashSet};
use std::io::{self, ErrorKind, Read};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Once};
use std::time::{Duration, SystemTime};

use base64::Engine;
use md5::{Digest, Md5};
use parking_lot::Mutex;
use rusty_s3::{Bucket, Credentials, S3Action};
use ureq::http::{HeaderMap, Method};
use url::Url;

use super::account::S3Account;
use super::compatibility::{CheckedStore, CompatibilityCheck};
use super::errors::unsupported;
use super::exchange::Exchange;
use super::failure::unanswered;
use super::lifecycle::{endangers_objects, expires_old_versions};
use super::listing::ListingPage;
use super::range::RangeAnswer;
use super::refusal::header;
use super::retries::RetryBudget;
use crate::config::bucket::{
    MAX_LISTING_PAGE_BYTES, MAX_PARALLEL_REQUESTS, MAX_POOL_ENTRIES, SIGNATURE_LIFETIME,
};
use crate::format::address::{S3Address, is_plain};
use crate::format::codec;
use crate::node::io::workers::Heartbeat;
use crate::node::storage::objects::{KeyVisitor, ObjectRead, ObjectStore};
use crate::runtime;

/// One prefix in a bucket.
pub(super) struct S3Prefix {
    account: Arc<S3Account>,
    bucket: Bucket,
    prefix: String,
    identity: u64,
    /// The socket that holds the lock. It has no file, and only one process can have its name.
    lock: Mutex<Option<UnixDatagram>>,
    /// Ensures that a refused deletion is logged only once.
    refusal: Once,
    /// Whether a deletion has left an old version.
    keeps_versions: AtomicBool,
    read_retries: RetryBudget,
}

/// The buckets that have been seen to keep what is deleted. Each one's rules are read once.
static VERSIONED: Mutex<BTreeSet<Url>> = Mutex::new(BTreeSet::new());

/// Calls `call` on several items at a time, and stops at the first failure.
fn for_each_parallel<T: Send>(
    items: Vec<T>,
    call: impl Fn(T, &Heartbeat) -> io::Result<()> + Sync,
) -> io::Result<()> {
    let (threads, heartbeat) = (items.len().min(MAX_PARALLEL_REQUESTS), Heartbeat::current());
    let (waiting, outcome) = (Mutex::new(items.into_iter()), Mutex::new(Ok(())));
    runtime::run_on_threads(threads, || {
        while let Some(item) = { waiting.lock().next() } {
            if let Err(error) = call(item, &heartbeat) {
                (*outcome.lock(), *waiting.lock()) = (Err(error), Default::default());
            }
        }
    });
    outcome.into_inner()
}

impl S3Prefix {
    pub fn new(account: Arc<S3Account>, address: S3Address) -> io::Result<Self> {
        let bucket = account.bucket(&address.bucket)?;
        // Processes in another network namespace do not see the lock, so for them the prefix has
        // another identity.
        let space = std::fs::metadata("/proc/self/ns/net").map_or(0, |found| found.ino());
        let place = codec::encode(&(bucket.base_url().as_str(), &address.prefix, space));
        let identity = u64::from_le_bytes(codec::digest(&place));
        Ok(Self {
            account,
            bucket,
            prefix: address.prefix,
            identity,
            lock: Mutex::default(),
            refusal: Once::new(),
            keeps_versions: false.into(),
            read_retries: RetryBudget::default(),
        })
    }

    /// Sends a request that has no body.
    fn ask<T>(
        &self,
        (method, heartbeat): (Method, &Heartbeat),
        sign: &dyn Fn(&Credentials) -> Url,
        take: impl FnMut(u16, &HeaderMap, &mut dyn Read) -> io::Result<T>,
    ) -> io::Result<T> {
        Exchange { method, sign, headers: &[], body: &[], budget: None }.run(
            &self.account,
            heartbeat,
            take,
        )
    }

    fn read_one(&self, (key, offset, buffer): ObjectRead, heartbeat: &Heartbeat) -> io::Result<()> {
        let (key, wanted) = (self.prefix.clone() + key, offset..offset + buffer.len() as u64);
        let sign =
            &|keys: &Credentials| self.bucket.get_object(Some(keys), &key).sign(SIGNATURE_LIFETIME);
        let headers = &[("range", format!("bytes={offset}-{}", wanted.end - 1))];
        let budget = Some(&self.read_retries);
        let get = Exchange { method: Method::GET, sign, headers, body: &[], budget };
        let is_whole = get.run(&self.account, heartbeat, |status, headers, body| {
            let content_range = header(headers, "content-range");
            let content_length = header(headers, "content-length").and_then(|it| it.parse().ok());
            match (RangeAnswer { status, content_range, content_length }).has(&wanted)? {
                true => body.read_exact(buffer).map(|()| true),
                false => Ok(false),
            }
        })?;
        if is_whole { Ok(()) } else { Err(ErrorKind::UnexpectedEof.into()) }
    }

    fn read_lifecycle_rules(&self) -> io::Result<String> {
        let sign = |keys: &Credentials| {
            let mut get = self.bucket.get_object(Some(keys), "");
            get.query_mut().insert("lifecycle", "");
            get.sign(SIGNATURE_LIFETIME)
        };
        self.ask((Method::GET, &Heartbeat::current()), &sign, |_, _, body| {
            let mut rules = Vec::new();
            body.take(MAX_LISTING_PAGE_BYTES).read_to_end(&mut rules)?;
            Ok(String::from_utf8_lossy(&rules).into())
        })
    }

    /// Calls `visit` with one page after another, until it returns false. Even an empty page may be
    /// followed by another.
    fn pages(
        &self,
        start: &str,
        (delimiter, max_keys): (Option<&str>, Option<usize>),
        mut visit: impl FnMut(ListingPage) -> io::Result<bool>,
    ) -> io::Result<()> {
        let (start, heartbeat) = (self.prefix.clone() + start, Heartbeat::current());
        let (mut token, mut used) = (None::<String>, HashSet::new());
        loop {
            let sign = |keys: &Credentials| {
                let mut list = self.bucket.list_objects_v2(Some(keys));
                list.with_prefix(start.clone());
                delimiter.inspect(|it| list.with_delimiter(it.to_string()));
                max_keys.inspect(|it| list.with_max_keys(*it));
                token.iter().for_each(|it| list.with_continuation_token(it.clone()));
                list.sign(SIGNATURE_LIFETIME)
            };
            let mut page = self.ask((Method::GET, &heartbeat), &sign, |_, _, body| {
                let mut bytes = Vec::new();
                body.take(MAX_LISTING_PAGE_BYTES).read_to_end(&mut bytes)?;
                ListingPage::parse(&String::from_utf8_lossy(&bytes))
            })?;
            token = page.next.take();
            if token.as_ref().is_some_and(|it| !used.insert(it.clone())) {
                return Err(io::Error::other("the server's listing goes round in a circle"));
            }
            if !visit(page)? || token.is_none() {
                return Ok(());
            }
        }
    }
}

impl CheckedStore for S3Prefix {
    fn list_in_pages(
        &self,
        start: &str,
        max_keys: Option<usize>,
        visit: &mut KeyVisitor,
    ) -> io::Result<()> {
        self.pages(start, (None, max_keys), |page| {
            for (key, len) in &page.objects {
                if let Some(key) = key.strip_prefix(&self.prefix).filter(|it| it.starts_with(start))
                    && !visit(key, *len)?
                {
                    return Ok(false);
                }
            }
            Ok(true)
        })
    }

    /// Backblaze's buckets keep all versions unless told not to. Old versions may be an owner's
    /// defence against ransomware, so epsfs never deletes them itself.
    fn check_lifecycle(&self) -> io::Result<()> {
        let unread = match self.read_lifecycle_rules() {
            Ok(rules) if endangers_objects(&rules, &self.prefix) => {
                return Err(io::Error::other(format!(
                    "a lifecycle rule of the bucket {} deletes or archives current objects under \
                     {:?}, which would destroy the node; remove the rule, or limit it to other \
                     prefixes",
                    self.bucket.name(),
                    self.prefix
                )));
            }
            // Many servers have no lifecycle rules, and many keys may not read them.
            _ if !self.keeps_versions.load(Relaxed) => return Ok(()),
            Ok(rules) if expires_old_versions(&rules, &self.prefix) => return Ok(()),
            Ok(_) => String::new(),
            Err(error) => {
                format!(", and let the keys read the rules (asking for them gave: {error})")
            }
        };
        Err(io::Error::other(format!(
            "the bucket {} keeps what is deleted as old versions, so deleting frees no space; suspend \
             its versioning, or add a lifecycle rule that expires noncurrent versions after as many \
             days as you like, and that sets ExpiredObjectDeleteMarker (Backblaze: \"Keep only the last version\"){unread}",
            self.bucket.name()
        )))
    }

    fn delete(&self, keys: &[String]) -> io::Result<()> {
        for_each_parallel(keys.iter().collect(), |key, heartbeat| {
            let key = self.prefix.clone() + key;
            let sign = |keys: &Credentials| {
                self.bucket.delete_object(Some(keys), &key).sign(SIGNATURE_LIFETIME)
            };
            let take = |_, headers: &HeaderMap, _: &mut dyn Read| {
                // Where versioning is suspended, the delete marker takes the object's place.
                let is_kept = header(headers, "x-amz-delete-marker") == Some("true")
                    && header(headers, "x-amz-version-id") != Some("null");
                self.keeps_versions.fetch_or(is_kept, Relaxed);
                Ok(())
            };
            match self.ask((Method::DELETE, heartbeat), &sign, take) {
                Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                    let (bucket, why) = (self.bucket.name(), "the keys need DeleteObject");
                    self.refusal.call_once(|| {
                        log::warn!(
                            "warning: nothing in the bucket {bucket} is freed; {why}: {error}"
                        )
                    });
                    Err(error)
                }
                removed => removed,
            }
        })
    }
}

impl ObjectStore for S3Prefix {
    fn identity(&self) -> (u64, u64) {
        (self.identity, 0)
    }

    fn bucket_address(&self) -> Option<&str> {
        Some(self.bucket.base_url().as_str())
    }

    fn try_lock(&self) -> io::Result<bool> {
        let mut lock = self.lock.lock();
        if lock.is_none() {
            let name = SocketAddr::from_abstract_name(format!("epsfs-{:016x}", self.identity))?;
            match UnixDatagram::bind_addr(&name) {
                Err(error) if error.kind() == ErrorKind::AddrInUse => {}
                bound => *lock = Some(bound?),
            }
        }
        Ok(lock.is_some())
    }

    fn unlock(&self) {
        *self.lock.lock() = None;
    }

    fn now(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    fn check_compatibility(&self, keys: &[String; 2]) -> io::Result<()> {
        CompatibilityCheck::run(self, keys, &self.account.takes_long_uploads)
    }

    fn put(&self, key: &str, body: &[&[u8]]) -> io::Result<()> {
        // The server checks this digest. The signature does not cover the body, and the object may
        // not be read again for a long time.
        let digest =
            body.iter().fold(Md5::new(), |digest, part| digest.chain_update(part)).finalize();
        let (key, digest) =
            (self.prefix.clone() + key, base64::prelude::BASE64_STANDARD.encode(digest));
        let sign = &|keys: &Credentials| {
            let mut put = self.bucket.put_object(Some(keys), &key);
            put.headers_mut().insert("content-md5", &digest);
            put.sign(SIGNATURE_LIFETIME)
        };
        let put = Exchange {
            method: Method::PUT,
            sign,
            headers: &[("content-md5", digest.clone())],
            body,
            budget: None,
        };
        put.run(&self.account, &Heartbeat::current(), |_, headers, _| {
            match headers.contains_key("etag") {
                true => Ok(()),
                false => Err(unsupported("its answer does not say that it has stored the object")),
            }
        })
    }

    fn len(&self, key: &str) -> io::Result<u64> {
        let path = self.prefix.clone() + key;
        let sign = |keys: &Credentials| {
            self.bucket.head_object(Some(keys), &path).sign(SIGNATURE_LIFETIME)
        };
        let mut len = self.ask((Method::HEAD, &Heartbeat::current()), &sign, |_, headers, _| {
            Ok(header(headers, "content-length").and_then(|it| it.parse().ok()))
        })?;
        // A proxy may leave the length out, whether or not the object is empty.
        if len.is_none() {
            self.list(key, &mut |listed, bytes| {
                len = (listed == key).then_some(bytes);
                Ok(len.is_none())
            })?;
        }
        len.ok_or_else(|| unanswered(&self.account, "it gives no length for an object"))
    }

    fn read(&self, mut pieces: Vec<ObjectRead>, done: &(dyn Fn(usize) + Sync)) -> io::Result<()> {
        pieces.retain(|(.., buffer)| !buffer.is_empty());
        for_each_parallel(pieces, |piece, heartbeat| {
            let len = piece.2.len();
            self.read_one(piece, heartbeat).map(|()| done(len))
        })
    }

    fn list(&self, start: &str, visit: &mut KeyVisitor) -> io::Result<()> {
        self.list_in_pages(start, None, visit)
    }

    fn folders(&self) -> io::Result<Vec<String>> {
        let (mut names, mut seen) = (Vec::new(), 0);
        self.pages("", (Some("/"), None), |page| {
            let name =
                |it: &str| Some(it.strip_prefix(&self.prefix)?.strip_suffix('/')?.to_owned());
            names.extend(page.common_prefixes.iter().filter_map(|it| name(it)));
            seen += page.common_prefixes.len() + page.objects.len();
            Ok(seen < MAX_POOL_ENTRIES)
        })?;
        names.retain(|name| is_plain(name));
        Ok(names)
    }

    fn remove(&self, keys: &[String]) -> io::Result<()> {
        self.delete(keys)?;
        let is_news = self.keeps_versions.load(Relaxed) && {
            VERSIONED.lock().insert(self.bucket.base_url().clone())
        };
        if is_news && let Err(error) = self.check_lifecycle() {
            log::warn!("warning: {error}");
        }
        Ok(())
    }
}
