//! What a connection's task, hyper and the two bodies of a request all hold.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::task::Waker;
use std::time::Duration;

use hyper::body::Incoming;

use super::state::{Event, State};
use crate::proxy::{Body, Client, Tunnel};
use crate::server::socket::Socket;
use crate::upstream::Pipe;

pub struct Connection {
    pub client: Rc<Client>,
    /// Borrowed for one poll at a time.
    pub socket: RefCell<Socket>,
    state: Cell<State>,
    /// Numbers the requests, so that a body which outlives its request cannot speak for the next.
    requests: Cell<u32>,
    /// How long the client may leave the latest response unread, if not `idle_timeout`.
    pub send_timeout: Cell<Option<Duration>>,
    /// Set when a body or a response moves, for the timeouts to clear.
    pub progressed: Cell<bool>,
    /// Left here by a response that needs the socket itself.
    pub handover: Cell<Option<Box<Handover>>>,
    /// Only while a request has a body, which may be read in another task.
    upload: RefCell<Option<Box<UploadLink>>>,
}

pub enum Handover {
    Splice(Body, Pipe),
    Tunnel(Tunnel),
}

/// How the connection's task and the task that reads an upload wake each other. They are the same
/// task until a response begins before its upload has ended.
#[derive(Default)]
pub struct UploadLink {
    /// To wake when the upload ends.
    pub connection_task: Option<Waker>,
    /// To wake when the upload can be spliced, or never will be.
    pub upload_task: Option<Waker>,
    /// hyper's end of a spliced body. If it were dropped, hyper would announce a close.
    pub bypassed: Option<Incoming>,
}

impl Connection {
    pub fn new(socket: Socket, client: Rc<Client>) -> Self {
        Self {
            client,
            socket: socket.into(),
            state: State::NEW.into(),
            requests: 0.into(),
            send_timeout: Cell::default(),
            progressed: Cell::default(),
            handover: Cell::default(),
            upload: RefCell::default(),
        }
    }

    pub fn state(&self) -> State {
        self.state.get()
    }

    /// The only way that the state changes.
    #[inline(always)]
    pub fn report(&self, event: Event) {
        if let Event::RequestBegan { .. } = event {
            self.requests.update(|count| count.wrapping_add(1));
        }
        self.state.set(self.state.get().on(event));
    }

    /// Of the latest request.
    pub fn request_number(&self) -> u32 {
        self.requests.get()
    }

    pub fn with_upload_link(&self, edit: impl FnOnce(&mut UploadLink)) {
        edit(self.upload.borrow_mut().get_or_insert_default());
    }

    pub fn wake_connection(&self) {
        self.wake(|link| link.connection_task.take());
    }

    pub fn wake_upload(&self) {
        self.wake(|link| link.upload_task.take());
    }

    /// Lets go of what only a running hyper needs.
    pub fn hyper_dropped(&self) {
        self.wake_upload();
        self.upload.take();
    }

    /// Takes the socket away, so that an upload which is still running cannot keep it open.
    pub fn take_socket(&self) -> Socket {
        self.socket.replace(Socket::closed())
    }

    fn wake(&self, task: impl FnOnce(&mut UploadLink) -> Option<Waker>) {
        if let Some(task) = self.upload.borrow_mut().as_deref_mut().and_then(task) {
            task.wake();
        }
    }
}
