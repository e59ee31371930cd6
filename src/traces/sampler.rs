//! Which traces are recorded.

use super::context::Context;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sampler {
    ratio: f64,
    /// A caller's decision outranks the ratio.
    follows_parent: bool,
}

impl Sampler {
    /// `sample` is the config's, which outranks the environment.
    pub fn new(sample: Option<f64>, env: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
        let name = env("OTEL_TRACES_SAMPLER").filter(|_| sample.is_none());
        let name = name.as_deref().unwrap_or("parentbased_always_on");
        let root = name.strip_prefix("parentbased_");
        let ratio = match root.unwrap_or(name) {
            "always_on" => sample.unwrap_or(1.0),
            "always_off" => 0.0,
            "traceidratio" => (env("OTEL_TRACES_SAMPLER_ARG")
                .map_or(Some(1.0), |text| text.parse().ok()))
            .filter(|ratio| (0.0..=1.0).contains(ratio))
            .ok_or("OTEL_TRACES_SAMPLER_ARG must be a number from 0 to 1")?,
            _ => {
                return Err(format!(
                    "OTEL_TRACES_SAMPLER is `{name}`; use always_on, always_off or traceidratio, with or without parentbased_ in front"
                ));
            }
        };
        Ok(Self {
            ratio,
            follows_parent: root.is_some(),
        })
    }

    /// The context of a request's span.
    pub fn decide(self, parent: Option<Context>) -> Context {
        let mut context = parent.map_or_else(Context::root, Context::child);
        if parent.is_none() || !self.follows_parent {
            // By the id, so that instances agree.
            let draw = (context.trace as u64 >> 11) as f64 / (1_u64 << 53) as f64;
            context.is_sampled = draw < self.ratio;
        }
        context
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sampler(sample: Option<f64>, name: &str) -> Result<Sampler, String> {
        Sampler::new(sample, |variable| {
            Some(
                if variable.ends_with("ARG") {
                    "0.25"
                } else {
                    name
                }
                .into(),
            )
        })
    }

    #[test]
    fn the_file_outranks_the_environment_and_a_parent_outranks_the_ratio() {
        fastrand::seed(1);
        for (sample, name, expected) in [
            (Some(0.5), "always_off", [5, 0, 10]),
            (None, "parentbased_always_off", [0, 0, 10]),
            (None, "parentbased_traceidratio", [2, 0, 10]),
            (None, "traceidratio", [2, 2, 2]),
            (None, "always_on", [10, 10, 10]),
        ] {
            let sampler = sampler(sample, name).unwrap();
            let tenths = [None, Some(false), Some(true)].map(|decision| {
                let parent = || {
                    decision.map(|is_sampled| Context {
                        is_sampled,
                        ..Context::root()
                    })
                };
                let count = (0..10_000)
                    .filter(|_| sampler.decide(parent()).is_sampled)
                    .count();
                (count + 200) / 1000
            });
            assert_eq!(tenths, expected, "{name}");
        }
        assert!(sampler(None, "xray").unwrap_err().contains("`xray`"));
    }
}
