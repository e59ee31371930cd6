//! Routes in words, for `/status` and the commands.

use crate::config::{Action, Config};

/// As in "pool `api`" or "a fixed 403".
pub fn destination(config: &Config, action: &Action) -> String {
    match action {
        Action::Pool(pool) => format!("pool `{}`", config.pools[*pool].name),
        Action::Split(split) => {
            let shares = split.shares().iter();
            let shares: Vec<_> = shares
                .map(|share| format!("{} = {}", share.name, share.weight))
                .collect();
            format!("a split of {}", shares.join(", "))
        }
        Action::Redirect(redirect) => format!("a {} redirect", redirect.status.as_u16()),
        Action::Respond(respond) => format!("a fixed {}", respond.status.as_u16()),
    }
}
