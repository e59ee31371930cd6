//! Sessions in memory, each named by its `Session-ID` header.
//!
//! | Request | Does |
//! |---|---|
//! | `PUT /session` | Stores the body. |
//! | `GET /session` | Answers with it, or 404. |
//! | `DELETE /session` | Answers likewise, and forgets it. |
//! | `GET /count` | Says how many sessions there are. |

use std::collections::HashMap;
use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Empty, Full, Limited};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::Mutex;

#[derive(Default)]
pub struct Backend {
    sessions: Mutex<HashMap<HeaderValue, Bytes>>,
    /// Held while a session is on its way here, so that a parallel request waits for it.
    arriving: Mutex<()>,
}

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const SESSION_BYTES: usize = 64 * 1024;
const PULL_TIMEOUT: Duration = Duration::from_secs(10);

impl Backend {
    pub async fn serve(self: Arc<Self>, connection: impl AsyncRead + AsyncWrite + Unpin) {
        let service = service_fn(|request| self.answer(request));
        let http = hyper::server::conn::http1::Builder::new();
        // A client that leaves early is no concern of ours.
        let _ = http
            .serve_connection(TokioIo::new(connection), service)
            .await;
    }

    async fn answer(&self, request: Request<Incoming>) -> Result<Response<Full<Bytes>>> {
        let (head, body) = request.into_parts();
        let id = match (head.uri.path(), head.headers.get("session-id")) {
            ("/session", Some(id)) => id,
            ("/count", _) => {
                let count = self.sessions.lock().await.len();
                return reply(StatusCode::OK, format!("{count}\n"));
            }
            _ => {
                return reply(
                    StatusCode::BAD_REQUEST,
                    "ask for /session with a Session-ID\n",
                );
            }
        };

        // All that `handoff` asks of an application. The proxy drops this header from clients, so
        // it can be trusted as long as nobody else can reach this server.
        if let Some(previous) = head.headers.get("ringway-previous-address") {
            self.take_over(id, previous.to_str()?).await;
        }

        let session = match head.method {
            Method::PUT => {
                let session = Limited::new(body, SESSION_BYTES)
                    .collect()
                    .await?
                    .to_bytes();
                self.sessions
                    .lock()
                    .await
                    .insert(id.clone(), session.clone());
                Some(session)
            }
            Method::GET => self.sessions.lock().await.get(id).cloned(),
            Method::DELETE => self.sessions.lock().await.remove(id),
            _ => return reply(StatusCode::METHOD_NOT_ALLOWED, "use PUT, GET or DELETE\n"),
        };
        match session {
            Some(session) => reply(StatusCode::OK, session),
            None => reply(StatusCode::NOT_FOUND, "no such session\n"),
        }
    }

    /// Moves the session here. A copy left behind would be stale if the key ever moved back.
    async fn take_over(&self, id: &HeaderValue, previous: &str) {
        let _arriving = self.arriving.lock().await;
        if self.sessions.lock().await.contains_key(id) {
            return;
        }
        // The previous owner may be gone, or never have had this session.
        if let Ok(Ok(Some(session))) = tokio::time::timeout(PULL_TIMEOUT, pull(id, previous)).await
        {
            self.sessions.lock().await.insert(id.clone(), session);
        }
    }
}

async fn pull(id: &HeaderValue, address: &str) -> Result<Option<Bytes>> {
    let connection = TokioIo::new(TcpStream::connect(address).await?);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(connection).await?;
    tokio::spawn(connection);
    let request = Request::delete("/session")
        .header("host", address)
        .header("session-id", id)
        .body(Empty::<Bytes>::new())?;
    let (head, body) = sender.send_request(request).await?.into_parts();
    let session = Limited::new(body, SESSION_BYTES)
        .collect()
        .await?
        .to_bytes();
    Ok((head.status == StatusCode::OK).then_some(session))
}

fn reply(status: StatusCode, body: impl Into<Bytes>) -> Result<Response<Full<Bytes>>> {
    Ok(Response::builder()
        .status(status)
        .body(Full::new(body.into()))?)
}
