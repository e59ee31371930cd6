//! Our account, and one order from start to end.

use std::time::Duration;

use instant_acme::{
    Account, AuthorizationStatus, Error, Identifier, Key, NewOrder, Order, OrderStatus, RetryPolicy,
};
use rcgen::{CertificateParams, DistinguishedName};
use tokio::time::timeout;

use super::board::Board;
use super::certificate::{Certificate, generate_key};
use super::challenge::Method;
use super::failure::{Failure, describe};
use super::http::Client;
use super::storage::Storage;
use crate::config::Acme;

const POLLING: RetryPolicy = RetryPolicy::new()
    .backoff(1.5)
    .timeout(Duration::from_secs(90));
/// However a CA drags an order out, the other names get their turn.
const ORDER_TIMEOUT: Duration = Duration::from_mins(5);

pub struct Authority {
    settings: Acme,
    /// Forgotten after any failure, in case the CA has forgotten it.
    account: Option<Account>,
}

impl Authority {
    pub fn new(settings: Acme) -> Self {
        Self {
            settings,
            account: None,
        }
    }

    /// Leaves its challenge on offer at the `board`.
    pub async fn order(
        &mut self,
        name: &str,
        method: Method,
        storage: &Storage,
        board: &Board,
    ) -> Result<Certificate, Failure> {
        let whole = async {
            let account = match self.account.take() {
                Some(account) => account,
                None => self.log_in(storage).await.map_err(|failure| Failure {
                    is_general: true,
                    ..failure
                })?,
            };
            let names = [Identifier::Dns(name.to_owned())];
            let mut order = account.new_order(&NewOrder::new(&names)).await?;
            prove(&mut order, name, method, board).await?;
            let certificate = collect(&mut order, name).await?;
            self.account = Some(account);
            Ok(certificate)
        };
        let outcome = timeout(ORDER_TIMEOUT, whole).await;
        outcome.unwrap_or_else(|_| Err(Error::Timeout(None).into()))
    }

    /// The CA finds the account by its key, or else makes one.
    async fn log_in(&self, storage: &Storage) -> Result<Account, Failure> {
        let secret = storage.account_key().await?;
        let key = (Key::from_pkcs8_der(secret.clone_key())?, secret.into());
        let client = Client::new(self.settings.ca.as_deref()).await?;
        let builder = Account::builder_with_http(Box::new(client));
        let directory = self.settings.directory.to_string();
        let (account, _) = builder.create_from_key(key, directory).await?;
        if let Some(email) = &self.settings.email {
            (account.update_contacts(&[&format!("mailto:{email}")])).await?;
        }
        Ok(account)
    }
}

async fn prove(
    order: &mut Order,
    name: &str,
    method: Method,
    board: &Board,
) -> Result<(), Failure> {
    let unproven = |reason: String| Failure {
        failed_method: Some(method),
        ..format!("the CA could not validate the name by {method}: {reason}").into()
    };
    let mut authorizations = order.authorizations();
    while let Some(authorization) = authorizations.next().await {
        let mut authorization = authorization?;
        // A CA remembers a proof for a while.
        if authorization.status != AuthorizationStatus::Pending {
            continue;
        }
        let Some(mut challenge) = authorization.challenge(method.kind()) else {
            return Err(unproven("it does not offer that challenge".into()));
        };
        board.offer(Some(method.answer(name, &challenge)?));
        match challenge.set_ready().await {
            Err(Error::Api(problem)) => return Err(unproven(describe(&problem))),
            other => other?,
        }
    }
    match order.poll_ready(&POLLING).await {
        Ok(OrderStatus::Ready) => Ok(()),
        Ok(_) | Err(Error::Api(_)) => Err(unproven(reason(order).await)),
        Err(error @ Error::Timeout(_)) => Err(Failure {
            failed_method: Some(method),
            ..error.into()
        }),
        Err(error) => Err(error.into()),
    }
}

/// Why the order is invalid. Its challenge says more than it does itself.
async fn reason(order: &mut Order) -> String {
    let general = order.state().error.as_ref().map(describe);
    if let Some(Ok(mut authorization)) = order.authorizations().next().await
        && let Ok(state) = authorization.refresh().await
        && let Some(problem) = (state.challenges.iter()).find_map(|each| each.error.as_ref())
    {
        return describe(problem);
    }
    general.unwrap_or_else(|| "it gave no reason".into())
}

/// Each certificate has a new key.
async fn collect(order: &mut Order, name: &str) -> Result<Certificate, Failure> {
    let request = || {
        let mut params = CertificateParams::new([name.to_owned()])?;
        params.distinguished_name = DistinguishedName::new();
        let key = generate_key()?;
        Ok((params.serialize_request(&key)?, key))
    };
    let (request, key) =
        request().map_err(|error: rcgen::Error| format!("cannot make a key: {error}"))?;
    order.finalize_csr(request.der()).await?;
    let chain = order.poll_certificate(&POLLING).await?;
    Certificate::parse(&(key.serialize_pem() + &chain), name)
        .map_err(|flaw| format!("the CA's certificate cannot be used: {flaw}").into())
}
