//! A build without the `acme` feature, whose configs cannot ask for it.

use super::status::Inventory;
use crate::config::Config;

pub struct Renewer;

pub struct Prepared;

impl Renewer {
    pub fn new(_: Inventory) -> Self {
        Self
    }

    pub async fn prepare(&self, _: &Config) -> Result<Prepared, String> {
        Ok(Prepared)
    }

    pub fn commit(&mut self, _: Prepared) {}
}
