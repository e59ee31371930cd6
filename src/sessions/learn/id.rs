//! An id that a response has issued.

/// It is a secret, so it has no `Debug`.
pub struct Id {
    bytes: Vec<u8>,
    is_in_body: bool,
}

pub type Ids = Vec<Id>;

impl Id {
    pub fn in_header(bytes: impl Into<Vec<u8>>) -> Self {
        Self {
            bytes: bytes.into(),
            is_in_body: false,
        }
    }

    pub fn in_body(bytes: impl Into<Vec<u8>>) -> Self {
        Self {
            bytes: bytes.into(),
            is_in_body: true,
        }
    }

    /// As the returning request will give it.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// A body may only be quoting it.
    pub fn is_in_body(&self) -> bool {
        self.is_in_body
    }
}
