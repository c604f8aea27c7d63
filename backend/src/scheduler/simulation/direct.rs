//! An evening without Reelgate: each player has one connection of its own.

use super::evening::Evening;
use super::network::{Network, State};
use super::player::Player;
use super::{Outcome, is_over};

/// How long a player waits after a refusal or a cut, in seconds.
const RETRY_PAUSE: f64 = 0.25;

pub fn run(evening: &Evening) -> Outcome {
    let mut network = Network::new(evening);
    let mut players: Vec<_> =
        evening.viewers.iter().map(|viewer| Player::new(viewer, &evening.films[viewer.film])).collect();
    // For each player: the request that its connection is for, and when it may open the next.
    let mut requests = vec![None; players.len()];
    let mut retry_at = vec![0.0; players.len()];
    while !is_over(&players, network.now) {
        for (index, player) in players.iter_mut().enumerate() {
            let id = index as u64;
            if let Some(request) = requests[index] {
                let connection = network.get(id);
                player.receive(connection.received as u64);
                if matches!(connection.state, State::Refused | State::Cut) {
                    retry_at[index] = network.now + RETRY_PAUSE;
                    requests[index] = None;
                }
                player.play(network.now);
                if requests[index].is_none() || request != player.request || player.has_left {
                    requests[index] = None;
                    network.close(id);
                }
            } else {
                player.play(network.now);
            }
            if requests[index].is_none() && player.is_present(network.now) && network.now >= retry_at[index] {
                requests[index] = Some(player.request);
                network.open(id, player.viewer.film);
            }
            if requests[index].is_some() {
                network.get(id).wanted = player.wanted_bytes() as f64;
            }
        }
        network.step();
    }
    Outcome::new(&players, network)
}
