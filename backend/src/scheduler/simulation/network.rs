//! Hosts and the line in virtual time. Connections share the line evenly, as TCP's roughly do.

use super::evening::Evening;

/// The length of one step of virtual time, in seconds.
pub const STEP: f64 = 0.025;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum State {
    /// The request reaches the host's check of its limit at this time.
    Asking(f64),
    Open,
    Refused,
    Cut,
}

pub struct Connection {
    pub id: u64,
    pub film: usize,
    pub state: State,
    /// The most that its client will read in the next step.
    pub wanted: f64,
    /// What the last step brought.
    pub received: f64,
}

pub struct Network<'a> {
    evening: &'a Evening,
    pub connections: Vec<Connection>,
    pub now: f64,
    pub total_bytes: f64,
    /// Whether a request ever ran into a host's limit.
    pub met_limit: bool,
}

impl<'a> Network<'a> {
    pub fn new(evening: &'a Evening) -> Self {
        Self { evening, connections: Vec::new(), now: 0.0, total_bytes: 0.0, met_limit: false }
    }

    pub fn host_of(&self, film: usize) -> usize {
        self.evening.films[film].host
    }

    pub fn open(&mut self, id: u64, film: usize) {
        let state = State::Asking(self.now + self.evening.hosts[self.host_of(film)].latency);
        self.connections.push(Connection { id, film, state, wanted: 0.0, received: 0.0 });
    }

    pub fn close(&mut self, id: u64) {
        self.connections.retain(|connection| connection.id != id);
    }

    pub fn get(&mut self, id: u64) -> &mut Connection {
        self.connections.iter_mut().find(|connection| connection.id == id).expect("it is open")
    }

    pub fn step(&mut self) {
        self.transfer();
        self.now += STEP;
        for position in 0..self.connections.len() {
            let Connection { film, state, .. } = self.connections[position];
            let is_cut = self.evening.hosts[self.host_of(film)]
                .cuts
                .iter()
                .any(|&at| (self.now - STEP..self.now).contains(&at));
            self.connections[position].state = match state {
                State::Open | State::Asking(_) if is_cut => State::Cut,
                State::Asking(at) if at <= self.now => self.answer(film, at),
                state => state,
            };
        }
    }

    fn answer(&mut self, film: usize, asked: f64) -> State {
        let host_index = self.host_of(film);
        let host = &self.evening.hosts[host_index];
        let open = self
            .connections
            .iter()
            .filter(|other| other.state == State::Open && self.host_of(other.film) == host_index);
        let on_host = open.clone().count();
        let in_file = open.filter(|other| other.film == film).count();
        let state = match host.limit {
            _ if host.cap.is_some_and(|cap| on_host >= cap) => State::Refused,
            Some(limit) if limit.connections <= if limit.is_per_file { in_file } else { on_host } => {
                if limit.queues { State::Asking(asked) } else { State::Refused }
            }
            _ => State::Open,
        };
        self.met_limit |= state != State::Open;
        state
    }

    /// Each connection gets an even share of the line, and what one cannot use goes to the others.
    fn transfer(&mut self) {
        for connection in &mut self.connections {
            let most = self.evening.hosts[self.evening.films[connection.film].host].connection_rate * STEP;
            connection.received =
                if connection.state == State::Open { connection.wanted.min(most) } else { 0.0 };
        }
        let mut order: Vec<_> = self.connections.iter_mut().collect();
        order.sort_by(|one, other| one.received.total_cmp(&other.received));
        let mut line = self.evening.line_rate * STEP;
        let count = order.len();
        for (served, connection) in order.into_iter().enumerate() {
            connection.received = connection.received.min(line / (count - served) as f64).floor();
            line -= connection.received;
            self.total_bytes += connection.received;
        }
    }
}
