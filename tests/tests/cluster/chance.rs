//! Random delays in the database and in the clients, and a random choice of node, all from one seed.

use std::{cell::RefCell, time::Duration};

use keystead_test_support::load::Dice;

use crate::{
    wire::{Answer, Call},
    world::Cluster,
};

pub(crate) struct Chance(RefCell<Dice>);

impl Chance {
    /// From now on, each write dawdles after it has taken its locks and drawn its cursors, and again as it
    /// commits. Most delays are short, so that many commits overtake a slow one.
    pub(crate) fn upset(cluster: &Cluster) -> Self {
        let seed = std::env::var("KEYSTEAD_TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
        println!("KEYSTEAD_TEST_SEED={seed}");
        cluster.sql(&format!(
            "CREATE SEQUENCE throws;
             CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                 PERFORM pg_sleep(0.08 * ((hashint8extended(nextval('throws'), {seed}) & 255) / 255.0) ^ 3);
                 RETURN NULL;
             END $$;
             CREATE TRIGGER writing BEFORE INSERT ON keystead_rows EXECUTE FUNCTION dawdle();
             CREATE CONSTRAINT TRIGGER committing AFTER INSERT OR UPDATE ON keystead_rows INITIALLY DEFERRED
             FOR EACH ROW WHEN (position('accounts/' IN NEW.key) = 1) EXECUTE FUNCTION dawdle()"
        ));
        Self(Dice(seed).into())
    }

    pub(crate) fn below(&self, bound: u8) -> u8 {
        self.0.borrow_mut().below(bound.into()) as u8
    }

    pub(crate) fn pick<'a, T>(&self, nodes: &'a [T; 2]) -> &'a T {
        &nodes[usize::from(self.below(2))]
    }

    /// Both nodes, in either order.
    pub(crate) fn shuffle<'a, T>(&self, nodes: &'a [T; 2]) -> [&'a T; 2] {
        let first = usize::from(self.below(2));
        [&nodes[first], &nodes[1 - first]]
    }

    /// Sends `call` a little later.
    pub(crate) async fn send(&self, call: Call) -> Answer {
        tokio::time::sleep(Duration::from_millis(self.below(30).into())).await;
        call.send().await
    }
}
