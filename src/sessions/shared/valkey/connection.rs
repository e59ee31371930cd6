//! Reaching one server, a cluster, or the primary that sentinels name.

use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClientBuilder;
use redis::cluster_async::ClusterConnection;
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, ConnectionAddr, ConnectionInfo, ErrorKind, FromRedisValue,
    IntoConnectionInfo, Pipeline, RedisConnectionInfo, RedisError, RedisResult, TlsCertificates,
};

use crate::config::{Redis, RedisNode, Topology};

/// A store that is silent for this long is taken for lost. Requests gave up on it long before.
const SILENCE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub enum Connection {
    /// With the host and port that it was opened to.
    Single(MultiplexedConnection, (String, u16)),
    Cluster(ClusterConnection),
}

impl Connection {
    pub async fn open(settings: &Redis) -> RedisResult<Self> {
        let first = &settings.nodes[0];
        let address = match &settings.topology {
            Topology::Cluster => return Ok(Self::Cluster(open_cluster(settings).await?)),
            Topology::Sentinel { .. } => find_primary(settings).await?,
            Topology::Single => (first.host.clone(), first.port),
        };
        let info = info(&address.0, address.1, first.tls, login(first))?;
        Ok(Self::Single(open_single(settings, info).await?, address))
    }

    /// In a cluster, all its commands must be for one key.
    pub async fn query<T: FromRedisValue>(&self, pipeline: &Pipeline) -> RedisResult<T> {
        match self {
            Self::Single(connection, _) => pipeline.query_async(&mut connection.clone()).await,
            Self::Cluster(connection) => pipeline.query_async(&mut connection.clone()).await,
        }
    }

    pub fn is_cluster(&self) -> bool {
        matches!(self, Self::Cluster(_))
    }

    /// Whether the sentinels name another primary. The old one may take writes for a while yet.
    pub async fn is_superseded(&self, settings: &Redis) -> bool {
        let Self::Single(_, address) = self else {
            return false;
        };
        (find_primary(settings).await).is_ok_and(|primary| primary != *address)
    }
}

/// An error as it may be shown. A server can quote the command that it refuses, `AUTH` included.
pub fn describe(settings: &Redis, error: &RedisError) -> String {
    let sentinels = match &settings.topology {
        Topology::Sentinel { password, .. } => password.as_ref(),
        _ => None,
    };
    let passwords = settings.nodes[0].password.iter().chain(sentinels);
    let text = passwords.fold(error.to_string(), |text, secret| {
        text.replace(secret.expose(), "…")
    });
    text.split("with args beginning")
        .next()
        .unwrap_or_default()
        .chars()
        .take(300)
        .collect()
}

/// The crate's client for sentinels would also dial the primary, and this is asked every second.
async fn find_primary(settings: &Redis) -> RedisResult<(String, u16)> {
    let mut error = RedisError::from((
        ErrorKind::MasterNameNotFoundBySentinel,
        "no sentinel knows that name",
    ));
    let Topology::Sentinel { name, password } = &settings.topology else {
        return Err(error);
    };
    let mut login = RedisConnectionInfo::default().set_skip_set_lib_name();
    if let Some(password) = password {
        login = login.set_password(password.expose());
    }
    for node in &settings.nodes {
        let ask = async {
            let info = info(&node.host, node.port, node.tls, login.clone())?;
            let mut command = redis::cmd("SENTINEL");
            command.arg("get-master-addr-by-name").arg(name);
            command
                .query_async(&mut open_single(settings, info).await?)
                .await
        };
        match ask.await {
            Ok(Some(address)) => return Ok(address),
            Ok(None) => {}
            Err(failure) => error = failure,
        }
    }
    Err(error)
}

async fn open_single(settings: &Redis, info: ConnectionInfo) -> RedisResult<MultiplexedConnection> {
    let client = match certificates(settings) {
        Some(certificates) => redis::Client::build_with_tls(info, certificates)?,
        None => redis::Client::open(info)?,
    };
    let options = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(silence(settings)))
        .set_response_timeout(Some(silence(settings)));
    client
        .get_multiplexed_async_connection_with_config(&options)
        .await
}

async fn open_cluster(settings: &Redis) -> RedisResult<ClusterConnection> {
    let info = |node: &RedisNode| info(&node.host, node.port, node.tls, login(node));
    let nodes: Vec<_> = settings.nodes.iter().map(info).collect::<Result<_, _>>()?;
    let mut builder = ClusterClientBuilder::new(nodes)
        .tcp_settings(tcp())
        .connection_timeout(silence(settings))
        .response_timeout(silence(settings))
        .overall_response_timeout(Some(silence(settings)))
        // Enough to follow a slot that has moved. We do our own reconnecting.
        .retries(3)
        .min_retry_wait(10)
        .max_retry_wait(100);
    if let Some(certificates) = certificates(settings) {
        builder = builder.certs(certificates);
    }
    builder.build()?.get_async_connection().await
}

fn info(
    host: &str,
    port: u16,
    tls: bool,
    login: RedisConnectionInfo,
) -> RedisResult<ConnectionInfo> {
    let address = match tls {
        false => ConnectionAddr::Tcp(host.into(), port),
        true => ConnectionAddr::TcpTls {
            host: host.into(),
            port,
            insecure: false,
            tls_params: None,
        },
    };
    Ok((address.into_connection_info()?)
        .set_redis_settings(login)
        .set_tcp_settings(tcp()))
}

fn login(node: &RedisNode) -> RedisConnectionInfo {
    let mut login = RedisConnectionInfo::default()
        .set_skip_set_lib_name()
        .set_db(node.database.into());
    if let Some(username) = &node.username {
        login = login.set_username(username);
    }
    if let Some(password) = &node.password {
        login = login.set_password(password.expose());
    }
    login
}

fn certificates(settings: &Redis) -> Option<TlsCertificates> {
    let ca = settings.ca.as_ref().filter(|_| settings.nodes[0].tls)?;
    Some(TlsCertificates {
        client_tls: None,
        root_cert: Some(ca.clone().into_bytes()),
    })
}

fn tcp() -> TcpSettings {
    TcpSettings::default().set_nodelay(true)
}

fn silence(settings: &Redis) -> Duration {
    SILENCE.max(settings.timeout)
}
