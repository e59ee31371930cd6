//! The new process's dealings with the old one.

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::{env, io, iter, process};

use super::descriptors;
use super::message::{Hello, PROTOCOL, Step, VARIABLE};
use crate::control::membership::FormerPool;
use crate::control::reload::ReloadError;
use crate::control::task::Task;
use crate::json_lines::{self, Reader, Writer};
use crate::server::{self, Inherited, Socket};
use crate::sessions::Sessions;

pub struct Predecessor {
    pub sockets: Inherited,
    pub pools: Vec<FormerPool>,
    reader: Reader,
    writer: Writer,
    /// Until the task that answers on it has begun.
    session_link: Option<UnixStream>,
    _sessions: Option<Task>,
}

impl Predecessor {
    /// `None` unless an upgrade started this process.
    pub async fn connect() -> Result<Option<Self>, ReloadError> {
        match env::var_os(VARIABLE) {
            None => Ok(None),
            Some(protocol) if protocol == PROTOCOL => Self::greet().await.map(Some).map_err(lost),
            Some(protocol) => Err(ReloadError::refused(format_args!(
                "the running release hands over by version {} of the protocol, and this one knows {PROTOCOL}; restart instead",
                protocol.display()
            ))),
        }
    }

    /// Returns once the old process's sessions are in `sessions`, and it is time to accept.
    pub async fn take_over(&mut self, sessions: &Sessions) -> Result<(), ReloadError> {
        let (link, sessions) = (self.session_link.take(), sessions.clone());
        self._sessions = link.map(|link| Task::spawn(async move { sessions.inherit(link).await }));
        let ready = Step::Ready {
            pid: process::id(),
            version: env!("CARGO_PKG_VERSION").into(),
        };
        self.writer.write(&ready).await.map_err(lost)?;
        match self.reader.read().await.map_err(lost)? {
            Step::Go => Ok(()),
            _ => Err(lost(io::ErrorKind::InvalidData.into())),
        }
    }

    pub async fn report_serving(&mut self) {
        self.report(Step::Serving).await;
    }

    pub async fn report_failure(&mut self, error: &ReloadError) {
        let errors = error.lines();
        self.report(Step::Failed { errors }).await;
    }

    pub async fn report_stopping(&mut self) {
        self.report(Step::Stopping).await;
    }

    /// Waits until the old process has ended.
    pub async fn ended(&mut self) {
        while self.reader.read::<Step>().await.is_ok() {}
    }

    async fn greet() -> io::Result<Self> {
        server::raise_descriptor_limit();
        let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
        let mut received = descriptors::receive(&socket)?.into_iter();
        let (mut reader, writer) = json_lines::open(socket)?;
        let hello: Hello = reader.read().await?;
        let session_link = received.next().map(UnixStream::from);
        let sockets = iter::zip(hello.sockets, received).map(|((role, configured), fd)| Socket {
            role,
            configured,
            fd,
        });
        Ok(Self {
            sockets: Inherited::new(sockets.collect()),
            pools: hello.pools,
            reader,
            writer,
            session_link,
            _sessions: None,
        })
    }

    /// It may have ended, and then needs no news.
    async fn report(&mut self, step: Step) {
        let _ = self.writer.write(&step).await;
    }
}

fn lost(error: io::Error) -> ReloadError {
    ReloadError::refused(format_args!(
        "cannot take over from the running process: {error}"
    ))
}
