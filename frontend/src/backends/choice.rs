//! Which backend plays a film.
//!
//! Weighted rendezvous hashing gives every frontend the same order of nodes for a film without any shared
//! state, and moves only a node's own films when that node is down.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::Node;

/// A node that can play something, and what it is told to play.
pub struct Candidate<T> {
    pub node: Arc<Node>,
    /// How well the node's settings match the film's path. The highest is preferred.
    pub closeness: usize,
    pub target: T,
}

/// Puts the best first. `film` is anything that names the film in the same way on every frontend.
pub fn rank<T>(candidates: &mut [Candidate<T>], film: &[u8]) {
    candidates.sort_by_cached_key(|Candidate { node, closeness, .. }| {
        let is_standby = node.weight == 0.0;
        // The bits of a float that is not negative sort as it does.
        let score = score(node, film).to_bits();
        (is_standby, node.entry.clients.is_empty(), Reverse(*closeness), node.priority, Reverse(score))
    });
}

fn score(node: &Node, film: &[u8]) -> f64 {
    let digest = Sha256::new().chain_update(&node.name).chain_update([0]).chain_update(film).finalize();
    let random = u32::from_be_bytes(*digest.first_chunk().expect("a digest has 32 bytes"));
    let uniform = (f64::from(random) + 0.5) / 2f64.powi(32);
    node.weight / -uniform.ln()
}

/// The best one that serves `client` and is up. If all seem down, viewers may still reach them even
/// though the frontend cannot, so the best one is used anyway.
pub fn pick<T>(ranked: &[Candidate<T>], client: IpAddr) -> Option<&Candidate<T>> {
    let serving = || ranked.iter().filter(|candidate| candidate.node.serves(client));
    serving().find(|candidate| candidate.node.is_up()).or_else(|| serving().next())
}

#[cfg(test)]
mod tests {
    use shared::settings::{BackendNode, ServerSettings};

    use super::*;

    fn nodes(weights: &[u32]) -> Vec<Arc<Node>> {
        let node = |(index, &weight): (usize, &u32)| {
            let entry = BackendNode { name: Some(format!("n{index}")), weight, ..BackendNode::default() };
            Arc::new(Node::new(index, &entry, &ServerSettings::default()))
        };
        weights.iter().enumerate().map(node).collect()
    }

    fn chosen(nodes: &[Arc<Node>], film: u32) -> usize {
        let candidate = |node: &Arc<Node>| Candidate { node: node.clone(), closeness: 0, target: () };
        let mut candidates: Vec<_> = nodes.iter().map(candidate).collect();
        rank(&mut candidates, &film.to_be_bytes());
        pick(&candidates, [127, 0, 0, 1].into()).unwrap().node.index
    }

    #[test]
    fn films_spread_by_weight_and_only_a_dead_nodes_films_move() {
        let nodes = nodes(&[1, 3, 4, 0]);
        let before: Vec<usize> = (0..4000).map(|film| chosen(&nodes, film)).collect();
        for (node, share) in [(0, 400..600), (1, 1350..1650), (2, 1850..2150), (3, 0..1)] {
            let films = before.iter().filter(|&&chosen| chosen == node).count();
            assert!(share.contains(&films), "node {node} has {films}");
        }
        nodes[2].set_up(false);
        for (film, was) in (0..).zip(before) {
            assert!(if was == 2 { chosen(&nodes, film) < 2 } else { chosen(&nodes, film) == was });
        }
        nodes[..2].iter().for_each(|node| node.set_up(false));
        assert_eq!(chosen(&nodes, 0), 3);
    }
}
