//! `sessions`: the table, learning, and the file.
