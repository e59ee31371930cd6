//! The life of a client's connection, as states and events. No I/O and no clock.
//!
//! hyper parses and writes messages, but has the socket only in some states. It holds 16 KiB, so
//! an idle connection is *parked* without it. A long body is *spliced* past it, after which it has
//! lost its place in the stream, and a new hyper takes the next request.

use Event::*;
use State::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Waiting for bytes, with no hyper and no buffer.
    Parked(Idle),
    /// hyper is waiting for a request.
    ReadingHead(Idle),
    /// A request has begun, and its body or its response has not ended.
    Active(Progress),
    /// hyper is writing out what it has buffered.
    Flushing(Then),
    /// The rest of a long response goes from socket to socket, with no hyper.
    SplicingResponse {
        is_last: bool,
    },
    /// A 101 has been sent, and bytes are carried both ways.
    Tunnel,
    /// The client speaks HTTP/2, which takes the connection from here.
    Http2,
    Closed(Close),
}

/// What a connection between requests has seen, which decides its timeout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Idle {
    /// No request has come yet.
    pub is_new: bool,
    pub has_partial_head: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    pub upload: Upload,
    /// hyper has been given the whole response.
    pub has_responded: bool,
    /// The connection closes behind this request.
    pub is_last: bool,
}

/// Where the request's body has got to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Upload {
    /// hyper is reading it.
    Reading,
    /// The upstream can take the rest through a pipe, once hyper has passed on what it holds.
    SpliceWanted,
    /// hyper has asked for more bytes, so it holds none. It is given none.
    SpliceReady,
    Splicing,
    /// It has ended, and hyper read all of it. A request with no body starts here.
    Read,
    /// It has ended, and hyper did not see the end.
    Spliced,
    /// Nobody wants the rest, so the next request cannot be found.
    Abandoned,
}

/// What follows a flush.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Then {
    KeepAlive,
    /// Keep the connection, but not this hyper.
    Park,
    SpliceResponse {
        is_last: bool,
    },
    Tunnel,
    Close(Close),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Close {
    Graceful,
    /// Discard what the client is still sending, or the kernel would reset over our response.
    Linger,
    /// With no TLS goodbye, so that a cut response does not look whole.
    Abort,
    /// With a TCP reset, which discards what the client has not taken.
    Reset,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A parked connection has bytes for hyper.
    Readable,
    Http2Preface,
    /// No request has come for a moment, and hyper has been dropped.
    Quiet {
        has_partial_head: bool,
    },
    RequestBegan {
        has_body: bool,
        is_last: bool,
    },
    /// The upload was offered a pipe.
    PipeOffered,
    /// hyper tried to read from the socket.
    HyperStarved,
    /// The upload has taken hyper's last bytes, and reads the socket itself.
    SpliceBegan,
    UploadEnded {
        is_whole: bool,
    },
    /// The response says `Connection: close`.
    CloseAnnounced,
    ResponseEnded,
    /// The rest of the response is better spliced.
    ResponseIsLong,
    /// The response is a 101.
    Switching,
    TunnelEnded,
    /// The response failed. The client gets what there is, and then this kind of close.
    ResponseCut(Close),
    /// hyper has nothing left to write.
    Flushed,
    /// hyper has ended the connection in good order.
    HyperEnded,
    /// The client left, stalled or sent nonsense.
    Failed(Close),
}

impl State {
    pub const NEW: Self = Parked(Idle {
        is_new: true,
        has_partial_head: false,
    });

    /// Every transition. An event that means nothing in a state leaves it as it is.
    // Callers name the event, so all but a few arms fold away.
    #[inline(always)]
    pub fn on(self, event: Event) -> Self {
        match (self, event) {
            (Closed(_), _) => self,
            (_, Failed(close)) => Closed(close),

            (Parked(idle), Readable) => ReadingHead(idle),
            (Parked(Idle { is_new: true, .. }), Http2Preface) => Http2,
            (Parked(idle) | ReadingHead(idle), Quiet { has_partial_head }) => Parked(Idle {
                has_partial_head,
                ..idle
            }),
            (ReadingHead(_), HyperEnded) => Closed(Close::Graceful),

            // hyper finds a next request only behind the whole of the last.
            (ReadingHead(_) | Active(_) | Flushing(_), RequestBegan { has_body, is_last }) => {
                Active(Progress {
                    upload: if has_body {
                        Upload::Reading
                    } else {
                        Upload::Read
                    },
                    has_responded: false,
                    is_last,
                })
            }
            (Active(progress), event) => progress.on(event),

            (Flushing(then), Flushed) => match then {
                Then::KeepAlive => ReadingHead(Idle::AFTER_REQUEST),
                Then::Park => Parked(Idle::AFTER_REQUEST),
                Then::SpliceResponse { is_last } => SplicingResponse { is_last },
                Then::Tunnel => Tunnel,
                Then::Close(close) => Closed(close),
            },
            // hyper does not wait for a 101 to be written.
            (Flushing(_), HyperEnded) => Closed(Close::Abort),

            (SplicingResponse { is_last: false }, ResponseEnded) => Parked(Idle::AFTER_REQUEST),
            (SplicingResponse { is_last: true }, ResponseEnded) => Closed(Close::Graceful),
            // The tunnel has passed on each side's close itself.
            (Tunnel, TunnelEnded) => Closed(Close::Abort),
            _ => self,
        }
    }

    pub fn has_hyper(self) -> bool {
        matches!(self, ReadingHead(_) | Active(_) | Flushing(_))
    }

    /// Whether the socket's next bytes are hyper's to read.
    pub fn hyper_may_read(self) -> bool {
        match self {
            ReadingHead(_) | Flushing(Then::KeepAlive) => true,
            Active(progress) => matches!(progress.upload, Upload::Reading | Upload::Read),
            _ => false,
        }
    }

    pub fn upload(self) -> Option<Upload> {
        match self {
            Active(progress) => Some(progress.upload),
            _ => None,
        }
    }
}

impl Idle {
    const AFTER_REQUEST: Self = Self {
        is_new: false,
        has_partial_head: false,
    };
}

impl Progress {
    #[inline]
    fn on(mut self, event: Event) -> State {
        use Upload::*;
        match (self.upload, event) {
            (Reading, PipeOffered) => self.upload = SpliceWanted,
            (SpliceWanted, HyperStarved) => self.upload = SpliceReady,
            (SpliceReady, SpliceBegan) => self.upload = Splicing,
            (_, UploadEnded { is_whole: false }) => self.upload = Abandoned,
            (Splicing, UploadEnded { .. }) => self.upload = Spliced,
            (_, UploadEnded { .. }) => self.upload = Read,

            (_, CloseAnnounced) => self.is_last = true,
            (_, ResponseEnded) => self.has_responded = true,
            (Read | Spliced, ResponseIsLong) => {
                let is_last = self.is_last;
                return Flushing(Then::SpliceResponse { is_last });
            }
            (_, Switching) => return Flushing(Then::Tunnel),
            (_, ResponseCut(close)) => return Flushing(Then::Close(close)),
            (_, HyperEnded) => return Closed(Close::Linger),
            _ => {}
        }
        match self.upload {
            _ if !self.has_responded => Active(self),
            Read | Spliced if self.is_last => Flushing(Then::Close(Close::Graceful)),
            Read => Flushing(Then::KeepAlive),
            Spliced => Flushing(Then::Park),
            Abandoned => Flushing(Then::Close(Close::Linger)),
            Reading | SpliceWanted | SpliceReady | Splicing => Active(self),
        }
    }
}

impl Upload {
    /// Whether the client has sent all of it.
    pub fn is_whole(self) -> bool {
        matches!(self, Self::Read | Self::Spliced)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GET: Event = RequestBegan {
        has_body: false,
        is_last: false,
    };
    const POST: Event = RequestBegan {
        has_body: true,
        is_last: false,
    };
    const WHOLE: Event = UploadEnded { is_whole: true };
    const SPLICE: [Event; 4] = [POST, PipeOffered, HyperStarved, SpliceBegan];
    const KEPT: State = ReadingHead(Idle::AFTER_REQUEST);

    /// The state of a new connection after its first bytes and these events.
    fn after(events: &[Event]) -> State {
        events
            .iter()
            .copied()
            .fold(State::NEW.on(Readable), State::on)
    }

    #[test]
    fn a_small_get_keeps_hyper_until_the_connection_is_quiet() {
        assert_eq!(
            after(&[GET, Flushed, ResponseEnded]),
            Flushing(Then::KeepAlive)
        );
        assert_eq!(after(&[GET, ResponseEnded, Flushed]), KEPT);
        let parked = KEPT.on(Quiet {
            has_partial_head: false,
        });
        assert_eq!(parked, Parked(Idle::AFTER_REQUEST));
        assert_eq!(parked.on(Readable), KEPT);
    }

    #[test]
    fn only_a_new_connection_can_turn_to_http2() {
        let trickled = State::NEW.on(Quiet {
            has_partial_head: true,
        });
        assert_eq!(trickled.on(Http2Preface), Http2);
        let used = Parked(Idle::AFTER_REQUEST);
        assert_eq!(used.on(Http2Preface), used);
    }

    #[test]
    fn a_request_ends_when_both_directions_have_in_either_order() {
        assert!(matches!(after(&[POST, ResponseEnded, Flushed]), Active(_)));
        assert_eq!(after(&[POST, ResponseEnded, WHOLE, Flushed]), KEPT);
        assert_eq!(after(&[POST, WHOLE, ResponseEnded, Flushed]), KEPT);
    }

    #[test]
    fn a_spliced_upload_keeps_the_connection_and_replaces_hyper() {
        let ended = after(&[&SPLICE[..], &[WHOLE, ResponseEnded, Flushed]].concat());
        assert_eq!(ended, Parked(Idle::AFTER_REQUEST));
    }

    #[test]
    fn an_upload_that_ends_before_it_is_spliced_keeps_hyper() {
        let events = [
            POST,
            PipeOffered,
            HyperStarved,
            WHOLE,
            ResponseEnded,
            Flushed,
        ];
        assert_eq!(after(&events), KEPT);
    }

    #[test]
    fn a_long_response_is_spliced_once_the_upload_has_ended() {
        assert!(matches!(after(&[POST, ResponseIsLong, Flushed]), Active(_)));
        let splicing = after(&[GET, ResponseIsLong, Flushed]);
        assert_eq!(splicing.on(ResponseEnded), Parked(Idle::AFTER_REQUEST));
        let last = after(&[GET, CloseAnnounced, ResponseIsLong, Flushed, ResponseEnded]);
        assert_eq!(last, Closed(Close::Graceful));
    }

    #[test]
    fn an_unread_body_lingers_and_a_cut_response_is_flushed_first() {
        let unread = [
            POST,
            UploadEnded { is_whole: false },
            ResponseEnded,
            Flushed,
        ];
        assert_eq!(after(&unread), Closed(Close::Linger));
        let cut = after(&[GET, ResponseCut(Close::Abort), ResponseEnded]);
        assert!(cut.has_hyper());
        assert_eq!(cut.on(Flushed), Closed(Close::Abort));
    }

    #[test]
    fn a_tunnel_opens_only_behind_a_whole_101() {
        assert_eq!(after(&[GET, Switching, Flushed, HyperEnded]), Tunnel);
        assert_eq!(after(&[GET, Switching, HyperEnded]), Closed(Close::Abort));
    }

    /// Otherwise it could read part of a body as a request.
    #[test]
    fn a_hyper_that_has_lost_its_place_never_reads_again() {
        let events = [
            PipeOffered,
            HyperStarved,
            SpliceBegan,
            CloseAnnounced,
            ResponseEnded,
            ResponseIsLong,
            ResponseCut(Close::Abort),
            Flushed,
            HyperEnded,
        ];
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut story: Vec<_> = (0..6).map(|_| events[rng.usize(..events.len())]).collect();
            story.insert(
                rng.usize(..=6),
                UploadEnded {
                    is_whole: rng.bool(),
                },
            );
            let mut state = after(&SPLICE);
            for &event in &story {
                assert!(!state.hyper_may_read(), "{story:?}");
                state = state.on(event);
            }
            assert!(!state.hyper_may_read(), "{story:?}");
        }
    }
}
