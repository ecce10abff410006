//! Lets threads that ask the same thing at the same time share one answer. Nothing is kept afterwards.

use std::sync::{Arc, Mutex, OnceLock, PoisonError, Weak};

/// The questions that are being answered. Each has a blocked thread, which bounds them.
pub(super) struct Flights<Q, A>(Mutex<Vec<(Q, Weak<OnceLock<A>>)>>);

impl<Q: PartialEq, A: Clone> Flights<Q, A> {
    pub(super) fn new() -> Self {
        Self(Mutex::default())
    }

    /// Calls `fetch`, unless another thread is already fetching the answer to `question`.
    pub(super) fn join(&self, question: Q, fetch: impl FnOnce() -> A) -> A {
        self.seat(question).get_or_init(fetch).clone()
    }

    fn seat(&self, question: Q) -> Arc<OnceLock<A>> {
        let mut flights = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        flights.retain(|(_, answer)| answer.strong_count() > 0);
        let under_way = flights.iter().find(|(asked, _)| *asked == question);
        under_way.and_then(|(_, answer)| answer.upgrade()).unwrap_or_else(|| {
            let answer = Arc::default();
            flights.push((question, Arc::downgrade(&answer)));
            answer
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Flights;

    #[test]
    fn an_answer_is_shared_only_for_the_same_question_and_while_someone_waits_for_it() {
        let flights = Flights::new();
        let waiting = flights.seat("a");
        assert_eq!(flights.join("a", || 1), 1);
        assert_eq!(flights.join("a", || 2), 1);
        assert_eq!(flights.join("b", || 3), 3);
        assert_eq!(waiting.get(), Some(&1));
        drop(waiting);
        assert_eq!(flights.join("a", || 4), 4);
        assert_eq!(flights.0.lock().unwrap().len(), 1);
    }
}
