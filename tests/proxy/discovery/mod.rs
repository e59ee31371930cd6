//! Discovery and pool membership. tests/kubernetes has what needs an API server.

mod backup;
mod linger;
mod name_servers;
