//! A source's parts as a response body that keeps to its length, its viewer's pace and its viewer's rights.

use std::io;
use std::sync::Arc;

use futures_util::{TryStreamExt, stream};
use shared::monitor::Monitor;
use shared::serve::{Body, Chunk, Peer, SpanQueue};

use crate::error::{Error, Kind, Result};
use crate::source::{Delivery, Part, Parts};
use crate::viewings::Ticket;

/// Where a body goes, and on whose account.
#[derive(Clone)]
pub struct Outlet {
    pub monitor: Arc<Monitor>,
    spans: Option<SpanQueue>,
    ticket: Option<Ticket>,
}

impl Outlet {
    pub fn new(monitor: Arc<Monitor>, peer: &Peer, ticket: Option<Ticket>) -> Self {
        Self { monitor, spans: peer.spans.clone(), ticket }
    }

    pub fn ticket(&self) -> Option<&Ticket> {
        self.ticket.as_ref()
    }

    pub(super) fn delivery(&self) -> Delivery {
        if self.spans.is_some() { Delivery::Spans } else { Delivery::Copies }
    }

    /// Waits for the first part, whose failure can still become a status.
    pub(super) async fn body(&self, mut parts: Parts, length: Option<u64>) -> Result<Body> {
        let unpaced = self.ticket.as_ref().is_none_or(|ticket| ticket.portion().is_none());
        match parts.try_next().await? {
            Some(Part::Bytes(all)) if unpaced && Some(all.len() as u64) == length => {
                self.count(all.len() as u64);
                Ok(Body::Full(all))
            }
            next => {
                let flow = Flow { outlet: self.clone(), parts, next, left: length };
                Ok(Body::stream(stream::try_unfold(flow, Flow::advance)))
            }
        }
    }

    fn count(&self, bytes: u64) {
        self.monitor.sent_bytes.inc_by(bytes);
        if let Some(ticket) = &self.ticket {
            ticket.count(bytes);
        }
    }
}

struct Flow {
    outlet: Outlet,
    parts: Parts,
    next: Option<Part>,
    left: Option<u64>,
}

impl Flow {
    async fn advance(mut self) -> io::Result<Option<(Chunk, Self)>> {
        let mut part = match self.take().await {
            Ok(Some(part)) => part,
            Ok(None) => return Ok(None),
            Err(error) => {
                self.outlet.monitor.failure(self.outlet.ticket().map_or("a transfer", Ticket::name), &error);
                return Err(error.into());
            }
        };
        if let Some(ticket) = &self.outlet.ticket {
            if let Some(portion) = ticket.portion() {
                self.next = part.split_off(portion);
                ticket.pace(part.len()).await;
            }
            if ticket.is_revoked() {
                return Err(io::Error::other("the link was revoked"));
            }
        }
        self.outlet.count(part.len());
        self.left = self.left.map(|left| left - part.len());
        let chunk = match (part, &self.outlet.spans) {
            (Part::Bytes(bytes), _) => bytes.into(),
            (Part::Span(span), Some(spans)) => {
                self.outlet.monitor.sendfile_bytes.inc_by(span.range.end - span.range.start);
                spans.push(span)
            }
            (Part::Span(_), None) => return Err(io::Error::other("a span came in place of bytes")),
        };
        Ok(Some((chunk, self)))
    }

    async fn take(&mut self) -> Result<Option<Part>> {
        if self.left == Some(0) {
            return Ok(None);
        }
        let part = match self.next.take() {
            Some(part) => Some(part),
            None => self.parts.try_next().await?,
        };
        match self.left {
            Some(left) if part.as_ref().is_none_or(|part| part.len() > left) => {
                Err(Error::new(Kind::Disk, "the source did not keep to its length"))
            }
            _ => Ok(part),
        }
    }
}
