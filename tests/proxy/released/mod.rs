//! What was written against release 0.1.0 (commit e45b478) keeps working.
//!
//! Each `.txt` file is a [transcript](transcript): steps, and under each the facts that the
//! release's binary showed. Today's binary must show all of them, and may show more. A failure here
//! is mended in the product, never in the transcript. To add a step, write it with no facts, build
//! that commit, and run:
//!
//! ```text
//! RINGWAY_RECORD_FROM=/path/to/its/ringway cargo test --test proxy released
//! ```

mod facts;
mod library;
mod stage;
mod transcript;

use transcript::replay;

#[tokio::test]
async fn configs_load_and_settings_keep_their_defaults() {
    replay("configs.txt").await;
}

#[tokio::test]
async fn every_algorithm_places_every_kind_of_key_as_it_did() {
    replay("placements.txt").await;
}

#[tokio::test]
async fn pin_cookies_hold() {
    replay("pins.txt").await;
}

#[tokio::test]
async fn commands_keep_their_flags_and_json() {
    replay("commands.txt").await;
}

#[tokio::test]
async fn admin_routes_keep_their_json_and_metrics() {
    replay("admin.txt").await;
}

#[tokio::test]
async fn headers_and_log_fields_keep_their_names() {
    replay("requests.txt").await;
}
