//! Discovery and pool membership.
