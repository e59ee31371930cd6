//! When certificates expire, and how their renewal goes.

use std::time::SystemTime;

use super::exposition::Exposition;
use super::unix;
use crate::certificates::Origin;
use crate::config::Validity;
use crate::control::Handle;

pub fn write(out: &mut Exposition, handle: &Handle) {
    let all = handle.certificates();
    let mut each = |metric, help, time: fn(Validity) -> SystemTime| {
        let mut family = out.metric(metric, help);
        for each in &all {
            if let Some(validity) = each.validity {
                let labels = [("source", each.origin.label()), ("name", &each.name)];
                family.sample(&labels, unix(time(validity)));
            }
        }
    };
    let help = "When the certificate became valid.";
    each("ringway_certificate_start_time_seconds", help, |of| {
        of.start
    });
    let help = "When the certificate expires.";
    each("ringway_certificate_expiry_time_seconds", help, |of| of.end);

    let by_acme = Vec::from_iter(all.iter().filter(|each| each.origin == Origin::Acme));
    let help = "1 if the latest attempt to get the name's certificate failed.";
    let mut failing = out.metric("ringway_acme_failing", help);
    for each in &by_acme {
        failing.sample(&[("name", &each.name)], u8::from(each.error.is_some()));
    }
    let mut attempts = out.metric(
        "ringway_acme_attempts_total",
        "Attempts to get a certificate by ACME, by outcome.",
    );
    if !by_acme.is_empty() {
        let (succeeded, failed) = handle.acme_attempts();
        attempts.sample(&[("outcome", "success")], succeeded);
        attempts.sample(&[("outcome", "failure")], failed);
    }
}
