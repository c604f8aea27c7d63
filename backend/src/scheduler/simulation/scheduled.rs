//! An evening through the real policy. This stands in for the cache: it keeps the demands current and obeys the plan.

use std::time::{Duration, Instant};

use super::evening::Evening;
use super::network::{Network, STEP, State};
use super::player::Player;
use super::{Outcome, is_over};
use crate::scheduler::demand::first_missing;
use crate::scheduler::{Action, Caps, Failure, File, FileKey, HostKey, Need, Policy, Reader, Watching};

/// The cache's pause after a file's only request has failed.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

struct Backend<'a> {
    evening: &'a Evening,
    network: Network<'a>,
    policy: Policy,
    files: Vec<File>,
    watching: Vec<Watching>,
    began: Instant,
}

pub fn run(evening: &Evening) -> Outcome {
    let file = |(index, film): (usize, &super::evening::Film)| File {
        key: FileKey(index as u64),
        host: HostKey(film.host as u64),
        caps: Caps { per_file: evening.max_connections, per_host: evening.hosts[film.host].cap },
        has_link: true,
        length: film.length,
        reach: Some(512 << 20),
        may_fetch_ahead: true,
        ..File::default()
    };
    let mut backend = Backend {
        evening,
        network: Network::new(evening),
        policy: Policy::default(),
        files: evening.films.iter().enumerate().map(file).collect(),
        watching: evening.films.iter().map(|_| Watching::default()).collect(),
        began: Instant::now(),
    };
    let mut players: Vec<_> =
        evening.viewers.iter().map(|viewer| Player::new(viewer, &evening.films[viewer.film])).collect();
    while !is_over(&players, backend.network.now) {
        backend.receive();
        for (index, player) in players.iter_mut().enumerate() {
            backend.serve(index as u64, player);
        }
        backend.plan();
        backend.assert_caps_hold();
        backend.network.step();
    }
    Outcome::new(&players, backend.network)
}

impl Backend<'_> {
    fn now(&self) -> Instant {
        self.began + Duration::from_secs_f64(self.network.now)
    }

    /// Takes in what the last step brought, and ends the fetches that are done.
    fn receive(&mut self) {
        let now = self.now();
        for file in &mut self.files {
            let demand = &mut file.demand;
            let mut latencies = Vec::new();
            let count = demand.fetches.len();
            demand.fetches.retain_mut(|fetch| {
                let connection = self.network.get(fetch.id);
                let bytes = connection.received as u64;
                if bytes > 0 {
                    file.present.insert(fetch.claim.start..fetch.claim.start + bytes);
                    fetch.claim.start += bytes;
                    demand.counters.bytes += bytes;
                    // A fetch that got all it wanted has waited for only a part of the step.
                    let rate =
                        self.evening.hosts[file.host.0 as usize].connection_rate.min(self.evening.line_rate);
                    let waited = if connection.received < connection.wanted {
                        STEP
                    } else {
                        connection.received / rate
                    };
                    demand.counters.transfer_time += Duration::from_secs_f64(waited);
                }
                let has_failed = matches!(connection.state, State::Refused | State::Cut);
                if has_failed {
                    demand
                        .failures
                        .push(Failure { started: fetch.started, is_refusal: fetch.answered.is_none() });
                    demand.retry_at = (count == 1).then_some(now + RETRY_PAUSE);
                } else if connection.state == State::Open && fetch.answered.is_none() {
                    fetch.answered = Some(now);
                    latencies.push(now - fetch.started);
                    demand.ranges_work = true;
                }
                let is_done = has_failed || fetch.is_cut || fetch.claim.is_empty();
                if is_done {
                    self.network.close(fetch.id);
                }
                !is_done
            });
            latencies.into_iter().for_each(|latency| demand.record_latency(latency));
        }
    }

    fn serve(&mut self, id: u64, player: &mut Player) {
        let now = self.now();
        let film = player.viewer.film;
        let file = &mut self.files[film];
        let request = player.request;
        if let Some(reader) = file.demand.readers.get_mut(&id) {
            let bytes =
                player.wanted_bytes().min(first_missing(&file.present, player.offset) - player.offset);
            if bytes > 0 {
                file.demand.wants_whole |=
                    self.watching[film].record(player.offset..player.offset + bytes, file.length, now);
                reader.advance(bytes, now);
                player.receive(bytes);
            }
            if player.wanted_bytes() > 0 {
                reader.waiting_since.get_or_insert(now);
            }
        }
        player.play(self.network.now);
        if player.request != request || player.has_left {
            file.demand.remove_reader(id, now);
        }
        if player.is_present(self.network.now) && !file.demand.readers.contains_key(&id) {
            file.demand.wants_tail |= player.offset == 0 && file.present.is_empty();
            file.demand.wants_whole |= self.evening.always_downloads;
            let mut reader = Reader::new(player.offset..file.length, true, now);
            reader.waiting_since = Some(now);
            file.demand.readers.insert(id, reader);
        }
    }

    fn plan(&mut self) {
        let now = self.now();
        for (film, action) in self.policy.plan(&mut self.files, now) {
            if let Action::Start { fetch, .. } = action {
                self.network.open(fetch, film);
            }
        }
        for file in &mut self.files {
            for position in 0..file.demand.fetches.len() {
                let need = file.demand.need(file.demand.fetches[position].id, &file.present);
                let fetch = &mut file.demand.fetches[position];
                let is_paused = need == Need::None && fetch.answered.is_some();
                fetch.paused_since = is_paused.then(|| fetch.paused_since.unwrap_or(now));
                let wanted = if is_paused || fetch.is_cut { 0 } else { fetch.claim.end - fetch.claim.start };
                self.network.get(fetch.id).wanted = wanted as f64;
            }
        }
    }

    fn assert_caps_hold(&self) {
        let connections = &self.network.connections;
        for (film, file) in self.files.iter().enumerate() {
            let in_file = connections.iter().filter(|connection| connection.film == film).count();
            let on_host =
                connections.iter().filter(|connection| self.files[connection.film].host == file.host).count();
            assert!(file.caps.per_file.is_none_or(|cap| in_file <= cap), "{:#?}", self.evening);
            assert!(file.caps.per_host.is_none_or(|cap| on_host <= cap), "{:#?}", self.evening);
        }
    }
}
