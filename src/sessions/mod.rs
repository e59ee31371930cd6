//! Which upstream holds each session: the table, learning ids from responses, and the stores.
