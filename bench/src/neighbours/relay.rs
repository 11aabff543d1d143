//! A socket that passes connections on to a cluster, and counts the bytes that come back.

use std::fs::{self, Permissions};
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use pg_approx_client_tests::Cluster;

const SOCKET: &str = ".s.PGSQL.5432";

pub struct Relay {
    /// It stands for the cluster's host.
    pub directory: PathBuf,
    received: Arc<AtomicU64>,
}

impl Relay {
    pub fn to(cluster: &Cluster) -> Self {
        let (directory, target) = (
            cluster.directory().join("relay"),
            cluster.directory().join(SOCKET),
        );
        let listen = || {
            fs::create_dir(&directory)?;
            let listener = UnixListener::bind(directory.join(SOCKET))?;
            // The server may run under another account. The cluster's directory keeps others out.
            fs::set_permissions(directory.join(SOCKET), Permissions::from_mode(0o777))
                .map(|()| listener)
        };
        let (listener, received) = (
            listen().expect("the cluster's directory is writable"),
            Arc::default(),
        );
        let counter = Arc::clone(&received);
        thread::spawn(move || -> io::Result<()> {
            for client in listener.incoming() {
                let (client, server) = (client?, UnixStream::connect(&target)?);
                pass(client.try_clone()?, server.try_clone()?, Arc::default());
                pass(server, client, Arc::clone(&counter));
            }
            Ok(())
        });
        Self {
            directory,
            received,
        }
    }

    pub fn received(&self) -> u64 {
        self.received.load(Relaxed)
    }
}

fn pass(mut from: UnixStream, mut to: UnixStream, counter: Arc<AtomicU64>) {
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            counter.fetch_add(count as u64, Relaxed);
            to.write_all(&buffer[..count])?;
        }
        to.shutdown(Shutdown::Both)
    });
}
