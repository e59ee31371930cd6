//! Joins a Service's EndpointSlices into one list of endpoints. No I/O and no clock.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use k8s_openapi::api::discovery::v1::{self as api, EndpointSlice};

use crate::config::{Address, Service, ServicePort};
use crate::control::discovery::endpoint::{Condition, Endpoint};

pub struct Slices {
    /// As `NAMESPACE/SERVICE`.
    service: String,
    port: Option<ServicePort>,
    /// The Service's name in the cluster's DNS.
    server_name: Rc<str>,
    by_name: BTreeMap<String, Slice>,
}

/// What matters of an EndpointSlice.
struct Slice {
    /// The TCP ports, by name. A Service's only port may have an empty one.
    ports: Vec<(String, u16)>,
    backends: Vec<Backend>,
}

struct Backend {
    pod: Option<String>,
    /// Tells a pod from an earlier one of the same name.
    uid: Option<String>,
    ip: IpAddr,
    condition: Condition,
}

/// Each gets health checks of its own. It is also the most that a config may list.
const MAX_ENDPOINTS: usize = 20_000;

impl Slices {
    pub fn new(namespace: &str, service: &Service) -> Self {
        Self {
            service: format!("{namespace}/{}", service.name),
            port: service.port.clone(),
            server_name: format!("{}.{namespace}.svc", service.name).into(),
            by_name: BTreeMap::new(),
        }
    }

    pub fn insert(&mut self, slice: EndpointSlice) {
        let name = slice.metadata.name.clone().unwrap_or_default();
        self.by_name.insert(name, Slice::new(slice));
    }

    pub fn remove(&mut self, slice: &EndpointSlice) {
        (self.by_name).remove(slice.metadata.name.as_deref().unwrap_or_default());
    }

    /// Even a Service with no pods has a slice.
    pub fn missing_service(&self) -> Option<String> {
        self.by_name.is_empty().then(|| {
            format!(
                "there is no Service `{}`, or it has no selector and no EndpointSlice; create it, \
                 or correct the name as `kubernetes:NAMESPACE/SERVICE`",
                self.service
            )
        })
    }

    /// In name order. It fails if the port is not known, or if there are too many.
    pub fn endpoints(&self) -> Result<Vec<Endpoint>, String> {
        let mut by_name = BTreeMap::<_, Vec<_>>::new();
        let mut has_port = false;
        for slice in self.by_name.values() {
            let Some(port) = self.port_in(slice)? else {
                continue;
            };
            has_port = true;
            for backend in &slice.backends {
                let address = SocketAddr::new(backend.ip, port);
                let name = backend.pod.clone().unwrap_or_else(|| address.to_string());
                by_name.entry(name).or_default().push((backend, address));
            }
        }
        if !has_port
            && self
                .by_name
                .values()
                .any(|slice| !slice.backends.is_empty())
        {
            return Err(self.port_error(&match &self.port {
                Some(ServicePort::Name(name)) => format!("has no port `{name}`"),
                Some(ServicePort::Number(number)) => format!("has no port {number} on its pods"),
                None => "has no port".into(),
            }));
        }
        if by_name.len() > MAX_ENDPOINTS {
            return Err(format!(
                "Service `{}` has {} endpoints, and the limit is {MAX_ENDPOINTS}",
                self.service,
                by_name.len()
            ));
        }
        let endpoints = by_name.into_iter();
        Ok(endpoints
            .filter_map(|(name, copies)| self.merge(name, copies))
            .collect())
    }

    /// Slices of one Service differ in their ports while its pods do.
    fn port_in(&self, slice: &Slice) -> Result<Option<u16>, String> {
        let mut ports = slice.ports.iter();
        let found = match &self.port {
            Some(ServicePort::Name(wanted)) => ports.find(|(name, _)| name == wanted),
            Some(ServicePort::Number(wanted)) => ports.find(|(_, number)| number == wanted),
            None if ports.len() > 1 => return Err(self.port_error("has several ports")),
            None => ports.next(),
        };
        Ok(found.map(|&(_, number)| number))
    }

    fn port_error(&self, problem: &str) -> String {
        let ports = self.by_name.values().flat_map(|slice| &slice.ports);
        let ports = ports.map(|(name, number)| match name.as_str() {
            "" => number.to_string(),
            name => format!("{name} ({number})"),
        });
        let ports = Vec::from_iter(BTreeSet::from_iter(ports)).join(", ");
        let service = &self.service;
        match ports.as_str() {
            "" => format!("Service `{service}` {problem}; give it a TCP port"),
            _ => format!(
                "Service `{service}` {problem}; write `kubernetes:{service}:PORT` with the name \
                 or the number of one of: {ports}"
            ),
        }
    }

    /// A pod is listed once for each address family, and twice in one while it moves between
    /// slices or is replaced. The copy in the best condition counts, and IPv4 is dialled first.
    fn merge(&self, name: String, mut copies: Vec<(&Backend, SocketAddr)>) -> Option<Endpoint> {
        copies.sort_by_key(|&(backend, address)| (backend.condition, address));
        let &(best, address) = copies.first()?;
        let other = (copies.iter())
            .find(|(copy, other)| copy.uid == best.uid && other.is_ipv4() != address.is_ipv4())
            .map(|&(_, other)| other);
        Some(Endpoint {
            name,
            address: Address::Socket(other.map_or(address, |other| other.min(address))),
            second_address: other.map(|other| other.max(address)),
            server_name: Some(self.server_name.clone()),
            rank: 0,
            condition: best.condition,
        })
    }
}

impl Slice {
    fn new(slice: EndpointSlice) -> Self {
        let port = |port: api::EndpointPort| {
            let number = u16::try_from(port.port?)
                .ok()
                .filter(|&number| number > 0)?;
            let is_tcp = port.protocol.is_none_or(|protocol| protocol == "TCP");
            is_tcp.then(|| (port.name.unwrap_or_default(), number))
        };
        // The API gives no meaning to the deprecated type `FQDN`.
        let has_ips = matches!(slice.address_type.as_str(), "IPv4" | "IPv6");
        let endpoints = slice.endpoints.into_iter().filter(|_| has_ips);
        Self {
            ports: slice.ports.into_iter().flatten().filter_map(port).collect(),
            backends: endpoints.filter_map(Backend::new).collect(),
        }
    }
}

impl Backend {
    fn new(endpoint: api::Endpoint) -> Option<Self> {
        let conditions = endpoint.conditions.unwrap_or_default();
        // `publishNotReadyAddresses` keeps a pod ready even as it terminates.
        let condition = match conditions.terminating.unwrap_or(false) {
            false if conditions.ready.unwrap_or(true) => Condition::Ready,
            true if conditions.serving.unwrap_or(true) => Condition::Draining,
            false => Condition::NotReady,
            true => Condition::Stopped,
        };
        let pod = (endpoint.target_ref).filter(|target| target.kind.as_deref() == Some("Pod"));
        let pod = pod.unwrap_or_default();
        // The API server does not validate the name in a slice that was written by hand.
        let is_name =
            |name: &String| !name.is_empty() && name.bytes().all(|b| b.is_ascii_graphic());
        Some(Self {
            pod: pod.name.filter(is_name),
            uid: pod.uid,
            // Nor does it give a meaning to further addresses.
            ip: endpoint.addresses.first()?.parse().ok()?,
            condition,
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn slice(family: &str, ports: Value, endpoints: &[Value]) -> Value {
        json!({ "addressType": family, "ports": ports, "endpoints": endpoints })
    }

    fn http(family: &str, endpoints: &[Value]) -> Value {
        slice(family, json!([{ "name": "http", "port": 80 }]), endpoints)
    }

    fn pod(name: &str, uid: &str, ip: &str, conditions: Value) -> Value {
        let target = json!({ "kind": "Pod", "name": name, "uid": uid });
        json!({ "addresses": [ip], "targetRef": target, "conditions": conditions })
    }

    /// One line for each endpoint.
    fn read(service: &str, all: &[Value]) -> Result<Vec<String>, String> {
        let mut slices = Slices::new("shop", &service.parse().unwrap());
        for (index, slice) in all.iter().enumerate() {
            let mut slice = slice.clone();
            slice["metadata"] = json!({ "name": index.to_string() });
            slices.insert(serde_json::from_value(slice).unwrap());
        }
        let line = |each: Endpoint| {
            let second = each.second_address.map(|address| format!(" {address}"));
            let (name, address, second) = (each.name, each.address, second.unwrap_or_default());
            format!("{name} {address}{second} {:?}", each.condition)
        };
        Ok(slices.endpoints()?.into_iter().map(line).collect())
    }

    #[test]
    fn conditions_are_read_as_the_reference_says() {
        for (conditions, expected) in [
            (json!(null), "Ready"),
            (json!({}), "Ready"),
            (json!({ "ready": true, "serving": false }), "Ready"),
            (json!({ "ready": false }), "NotReady"),
            (json!({ "ready": false, "serving": true }), "NotReady"),
            (json!({ "ready": false, "terminating": true }), "Draining"),
            (json!({ "ready": true, "terminating": true }), "Draining"),
            (json!({ "serving": false, "terminating": true }), "Stopped"),
        ] {
            let slices = [http("IPv4", &[pod("a", "1", "192.0.2.1", conditions)])];
            let expected = format!("a 192.0.2.1:80 {expected}");
            assert_eq!(read("api", &slices).unwrap(), [expected]);
        }
    }

    #[test]
    fn an_endpoint_with_no_usable_pod_name_goes_by_its_first_address() {
        let node = json!({ "kind": "Node", "name": "n" });
        let endpoints = [
            json!({ "addresses": ["192.0.2.1", "192.0.2.9"] }),
            json!({ "addresses": ["192.0.2.2"], "targetRef": node }),
            pod("a\r\nb", "1", "192.0.2.3", json!({})),
            json!({ "addresses": [] }),
        ];
        let fqdn = http("FQDN", &[json!({ "addresses": ["192.0.2.4"] })]);
        let expected = [1, 2, 3].map(|n| format!("192.0.2.{n}:80 192.0.2.{n}:80 Ready"));
        assert_eq!(
            read("api", &[http("IPv4", &endpoints), fqdn]).unwrap(),
            expected
        );
    }

    #[test]
    fn copies_of_a_pod_are_one_upstream_in_any_order() {
        let ending = || json!({ "terminating": true });
        let mut slices = [
            http("IPv4", &[pod("dual", "1", "192.0.2.1", ending())]),
            http("IPv6", &[pod("dual", "1", "2001:db8::1", json!({}))]),
            http("IPv6", &[pod("reborn", "2", "2001:db8::2", ending())]),
            http("IPv4", &[pod("reborn", "2", "192.0.2.2", ending())]),
            http("IPv4", &[pod("reborn", "3", "192.0.2.3", json!({}))]),
        ];
        let expected = [
            "dual 192.0.2.1:80 [2001:db8::1]:80 Ready",
            "reborn 192.0.2.3:80 Ready",
        ];
        for seed in 0..10 {
            fastrand::Rng::with_seed(seed).shuffle(&mut slices);
            assert_eq!(read("api", &slices).unwrap(), expected);
        }
    }

    #[test]
    fn each_slice_has_its_own_number_for_a_port() {
        let at = |name, ports| slice("IPv4", ports, &[pod(name, "1", "192.0.2.1", json!({}))]);
        let dns = json!({ "name": "dns", "port": 53, "protocol": "UDP" });
        let slices = [
            at("a", json!([{ "name": "http", "port": 81 }, dns])),
            at("b", json!([{ "name": "http", "port": 82 }])),
            at("c", json!([{ "name": "http" }])),
        ];
        let both = ["a 192.0.2.1:81 Ready", "b 192.0.2.1:82 Ready"];
        assert_eq!(read("api", &slices).unwrap(), both);
        assert_eq!(read("api:http", &slices).unwrap(), both);
        assert_eq!(read("api:82", &slices).unwrap(), both[1..]);
        let error = read("api:dns", &slices).unwrap_err();
        assert!(error.starts_with("Service `shop/api` has no port `dns`; "));
        assert!(error.ends_with("one of: http (81), http (82)"), "{error}");
    }

    #[test]
    fn a_service_with_too_many_endpoints_is_refused() {
        let mut slices = Slices::new("shop", &"api".parse().unwrap());
        let mut add = |name: &str, count: usize| {
            let backend = |number| Backend {
                pod: Some(format!("{name}-{number}")),
                uid: None,
                ip: [127, 0, 0, 1].into(),
                condition: Condition::Ready,
            };
            let slice = Slice {
                ports: vec![("http".into(), 80)],
                backends: (0..count).map(backend).collect(),
            };
            slices.by_name.insert(name.into(), slice);
            slices.endpoints().map(|endpoints| endpoints.len())
        };
        assert_eq!(add("a", MAX_ENDPOINTS), Ok(MAX_ENDPOINTS));
        let error = "Service `shop/api` has 20001 endpoints, and the limit is 20000";
        assert_eq!(add("b", 1), Err(error.into()));
    }

    #[test]
    fn several_ports_need_a_choice_and_no_pods_need_no_port() {
        let ports = json!([{ "name": "a", "port": 1 }, { "name": "b", "port": 2 }]);
        let error = read("api", &[slice("IPv4", ports, &[])]).unwrap_err();
        assert!(error.contains("has several ports"), "{error}");
        let placeholder = json!({ "addressType": "IPv4", "ports": null, "endpoints": null });
        assert_eq!(read("api:http", &[placeholder]), Ok(Vec::new()));
    }
}
