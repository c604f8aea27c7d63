use super::*;

struct Scene {
    demand: Demand,
    contents: Contents,
    terms: Terms,
}

impl Scene {
    fn new(connections: usize) -> Self {
        let terms = Terms {
            now: Instant::now(),
            length: 1000 * MIB,
            connections,
            keeps: true,
            reach: 512 * MIB,
            may_work_in_background: true,
            may_fetch_ahead: true,
        };
        Self {
            demand: Demand { ranges_work: true, ..Demand::default() },
            contents: Contents::default(),
            terms,
        }
    }

    fn wait_at(&mut self, start: u64, intent: Intent) {
        let reader =
            Reader { waiting_since: Some(self.terms.now), ..Reader::new(start..self.terms.length, intent) };
        self.demand.readers.insert(start, reader);
    }

    /// The starts of the fetches that run once those that were cut have ended.
    fn settle(&mut self) -> Vec<u64> {
        loop {
            if let Step::Fetch(claim) = self.demand.next_step(&self.contents, &self.terms) {
                let (id, cut, delivering_since) =
                    (claim.start, CancellationToken::new(), Some(self.terms.now));
                self.demand.fetches.push(Fetch {
                    id,
                    claim,
                    runs_from_start: false,
                    delivering_since,
                    paused_since: None,
                    cut,
                });
            } else if self.demand.live().count() < self.demand.fetches.len() {
                self.demand.fetches.retain(|fetch| !fetch.cut.is_cancelled());
            } else {
                return self.demand.fetches.iter().map(|fetch| fetch.claim.start / MIB).collect();
            }
        }
    }
}

#[test]
fn a_waiting_viewer_gets_every_connection_on_adjoining_stripes() {
    let mut scene = Scene::new(4);
    scene.wait_at(0, Intent::Viewing);
    assert_eq!(scene.settle(), [0, 2, 4, 6]);
}

#[test]
fn the_whole_file_takes_one_connection_and_gives_it_up_at_once() {
    let mut scene = Scene::new(1);
    scene.demand.wants_whole = true;
    assert_eq!(scene.settle(), [0]);
    scene.wait_at(900 * MIB, Intent::Viewing);
    assert_eq!(scene.settle(), [900]);
}

#[test]
fn two_waiting_viewers_take_turns_on_one_connection() {
    let mut scene = Scene::new(1);
    scene.wait_at(0, Intent::Viewing);
    assert_eq!(scene.settle(), [0]);
    scene.wait_at(900 * MIB, Intent::Viewing);
    assert_eq!(scene.settle(), [0]);
    scene.terms.now += TURN;
    scene.wait_at(0, Intent::Viewing);
    assert_eq!(scene.settle(), [900]);
}

#[test]
fn a_seek_into_a_claim_takes_over_its_rest() {
    let mut scene = Scene::new(2);
    (scene.demand.wants_whole, scene.demand.bytes_per_second) = (true, Some(20.0 * MIB as f64));
    assert_eq!(scene.settle(), [0]);
    scene.wait_at(30 * MIB, Intent::Viewing);
    assert_eq!(scene.settle(), [0, 30]);
    assert_eq!(scene.demand.fetches[0].claim, 0..30 * MIB);
}

#[test]
fn a_background_reader_takes_no_connection_from_a_viewer() {
    let mut scene = Scene::new(1);
    scene.wait_at(0, Intent::Viewing);
    scene.wait_at(900 * MIB, Intent::Background);
    assert_eq!(scene.settle(), [0]);
    scene.terms.now += TURN * 9;
    assert_eq!(scene.settle(), [0]);
}

#[test]
fn without_a_disk_nothing_is_fetched_beyond_the_window() {
    let mut scene = Scene::new(4);
    (scene.terms.keeps, scene.demand.wants_whole) = (false, true);
    scene.wait_at(0, Intent::Viewing);
    assert_eq!(scene.settle(), [0]);
    scene.contents.offer(0, &vec![0; WINDOW as usize].into());
    scene.demand.fetches[0].claim.start = WINDOW;
    assert_eq!(scene.demand.need(&scene.demand.fetches[0], &scene.contents, &scene.terms), Need::None);
}
