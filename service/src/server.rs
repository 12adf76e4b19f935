//! Starting and stopping the service's parts in the right order.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::Context;
use rustix::process::{Resource, Signal, getrlimit, setrlimit};
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
};
use tokio_util::sync::CancellationToken;

use crate::{
    http,
    live::{self, Hub},
    mqtt,
    settings::Settings,
    store::Store,
};

/// How long requests in hand may take once the service is told to stop.
const DRAIN: Duration = Duration::from_secs(20);

/// A service that has its database and its port.
pub struct Server {
    pub hub: Arc<Hub>,
    pub address: SocketAddr,
    listener: TcpListener,
    settings: Settings,
}

impl Server {
    pub async fn start(settings: Settings) -> anyhow::Result<Self> {
        raise_file_limit();
        // With a handler in place, a file size limit fails the write and does not end the process.
        drop(signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?);

        let database = &settings.database;
        let failure = || format!("cannot open the database {database}");
        let store = Store::open(database).await.with_context(failure)?;
        let listener = TcpListener::bind(settings.listen).await.with_context(|| {
            format!(
                "cannot listen on {} (--listen chooses another address)",
                settings.listen
            )
        })?;
        let options = live::Options {
            max_networks: settings.limits.networks,
            estimate_interval: settings.estimate_interval,
            retention: settings.retention,
        };
        let address = listener.local_addr()?;
        let membership = store.join(address, settings.advertise.clone()).await;
        let membership = membership.with_context(failure)?;
        Ok(Self {
            hub: Hub::start(store, membership, options)
                .await
                .with_context(failure)?,
            address,
            listener,
            settings,
        })
    }

    /// Serves until `stop`. Then it answers the requests in hand, and stores the latest estimates.
    pub async fn run(self, stop: CancellationToken) {
        let Settings {
            access,
            broker,
            limits,
            ..
        } = self.settings;
        let publisher =
            broker.map(|broker| tokio::spawn(mqtt::run(broker, self.hub.clone(), stop.clone())));
        let app = Arc::new(http::App::new(self.hub.clone(), access, limits, stop));
        http::serve(self.listener, app.clone()).await;

        self.hub.leave();
        app.tasks.close();
        if tokio::time::timeout(DRAIN, app.tasks.wait()).await.is_err() {
            tracing::warn!("some requests did not finish in time, and get no answer");
        }
        if let Some(publisher) = publisher {
            let _ = publisher.await;
        }
        self.hub.stop().await;
    }
}

/// A token that SIGTERM or SIGINT cancels. A second signal ends the process at once.
pub fn stop_on_signal() -> std::io::Result<CancellationToken> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let stop = CancellationToken::new();
    let token = stop.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            if token.is_cancelled() {
                std::process::exit(1);
            }
            token.cancel();
        }
    });
    Ok(stop)
}

/// Runs `work` on a new runtime, and does not wait for threads that it leaves computing.
pub fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .max_blocking_threads(64)
        .thread_stack_size(8 << 20)
        .build()?;
    let result = runtime.block_on(work);
    runtime.shutdown_background();
    result
}

/// The usual soft limit of 1,024 files is below our own limits on sockets.
fn raise_file_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    if let Err(error) = setrlimit(Resource::Nofile, limit) {
        tracing::debug!(%error, "cannot raise the limit on open files");
    }
}
