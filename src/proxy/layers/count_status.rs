//! Counts each response by its status, also one that no pool gave, such as a redirect or a 404.

use crate::proxy::request::Request;
use crate::proxy::response::Response;
use crate::proxy::stages::RequestService;

pub struct CountStatus<S>(pub S);

impl<S: RequestService> RequestService for CountStatus<S> {
    async fn call(&self, request: &Request) -> Box<Response> {
        let response = self.0.call(request).await;
        let counters = request.client.worker.counters();
        counters.codes.count(response.status);
        response
    }
}
