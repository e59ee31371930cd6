//! Reaches the API server, and says why it could not.

use std::error::Error;
use std::iter;
use std::path::Path;
use std::time::Duration;

use kube::client::AuthError;
use kube::config::{Kubeconfig, KubeconfigError};
use kube::runtime::watcher;
use kube::{Client, Config};

use crate::config;
use crate::control::task::run_blocking;

pub struct Connection {
    pub client: Client,
    /// The API server's host and port.
    server: String,
}

/// How long the API server is asked to keep one watch open. A watch that it fails to end is the
/// only sign that it hangs, or that the path to it is gone.
pub const WATCH_SECONDS: u32 = 15;
const READ_TIMEOUT: Duration = Duration::from_secs(WATCH_SECONDS as u64 + 10);
/// It covers the TLS handshake.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

impl Connection {
    /// Reads files and may run a credential plugin, but sends nothing yet.
    pub async fn open(settings: config::Kubernetes) -> Result<Self, String> {
        let open = move || {
            let mut config = load(settings.kubeconfig.as_deref())?;
            config.connect_timeout = Some(CONNECT_TIMEOUT);
            config.read_timeout = Some(READ_TIMEOUT);
            config.default_retry = false;
            // kube takes it from `HTTPS_PROXY`, and then fails for want of a feature.
            config.proxy_url = None;
            trim_token(&mut config);
            let url = &config.cluster_url;
            let port = url
                .port()
                .map(|port| format!(":{port}"))
                .unwrap_or_default();
            Ok(Self {
                server: format!("{}{port}", url.host().unwrap_or_default()),
                client: Client::try_from(config)
                    .map_err(|error| format!("cannot make a client: {}", cause(&error)))?,
            })
        };
        (run_blocking(open).await).unwrap_or_else(|| Err("internal error".into()))
    }

    /// The error and its fix. `None` for an expired watch, which is routine.
    pub fn explain(&self, error: &watcher::Error, namespace: &str) -> Option<String> {
        use watcher::Error::*;
        let server = &self.server;
        let status = match error {
            WatchError(status)
            | InitialListFailed(kube::Error::Api(status))
            | WatchStartFailed(kube::Error::Api(status))
            | WatchFailed(kube::Error::Api(status)) => status,
            _ => {
                let cause = cause(error);
                return Some(format!("cannot reach the API server at {server}: {cause}"));
            }
        };
        let message = &status.message;
        Some(match status.code {
            410 => return None,
            401 => format!(
                "the API server at {server} does not accept our credentials; \
                 renew the token of the service account or the kubeconfig"
            ),
            403 => format!(
                "{message}; bind it to a Role in namespace `{namespace}` that allows \
                 `list` and `watch` on `endpointslices.discovery.k8s.io`"
            ),
            code => format!("the API server at {server} answered {code}: {message}"),
        })
    }
}

fn load(kubeconfig: Option<&Path>) -> Result<Config, String> {
    let explain = |error| match error {
        // The parser quotes the file, which holds credentials.
        KubeconfigError::Parse(_) => "it is not a valid kubeconfig".to_owned(),
        error => error.to_string(),
    };
    if let Some(path) = kubeconfig {
        return (Kubeconfig::read_from(path).and_then(Config::try_from))
            .map_err(|error| format!("cannot use {}: {}", path.display(), explain(error)));
    }
    Config::incluster().or_else(|in_cluster| {
        Kubeconfig::read()
            .and_then(Config::try_from)
            .map_err(|error| {
                format!(
                    "there is no service account ({in_cluster}) and no kubeconfig ({}); set \
                 `automountServiceAccountToken: true` on the pod, or `kubernetes.kubeconfig`",
                    explain(error)
                )
            })
    })
}

/// kubectl ignores a token file's final newline, which kube would try to send. Such a token is
/// read again when the API server refuses it.
fn trim_token(config: &mut Config) {
    let user = &mut config.auth_info;
    if let Some(Ok(token)) = user.token_file.as_ref().map(std::fs::read_to_string)
        && token.trim() != token
    {
        (user.token, user.token_file) = (Some(token.trim().to_owned().into()), None);
    }
}

/// The innermost error, which the outer ones only wrap in the names of layers.
fn cause(error: &(dyn Error + 'static)) -> String {
    let chain = || iter::successors(Some(error), |&error| error.source());
    match chain().find_map(|error| error.downcast_ref()) {
        Some(error @ AuthError::ReadTokenFile(..)) => error.to_string(),
        // These quote a plugin's environment and output.
        Some(_) => "the kubeconfig's user gives no credentials; try it with kubectl".into(),
        None => chain().last().unwrap_or(error).to_string(),
    }
}
