//! Reads. Each gets a snapshot that was taken after it began. Reads that wait together share one, and go
//! through it in step, with one statement for the next rows of them all.

use std::{
    cell::{OnceCell, RefCell},
    sync::Arc,
    time::Duration,
};

use futures_util::future::OptionFuture;
use tokio::{
    sync::{mpsc, oneshot},
    time::timeout,
};

use super::{
    cursors,
    database::{Database, Lease},
    pages::{self, Fetched, Page, Run, Wanted},
};
use crate::tables::{Head, Keys, Result, Span, StoreError, Table, View, Visit};

const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY";

/// How often an idle node looks whether the database is there.
const POLL: Duration = Duration::from_millis(250);

/// How long the readers of a snapshot wait for one that is busy with something else.
const STRAGGLER: Duration = Duration::from_millis(1);

/// Most scans stop early, so the first page is small. Later ones double, up to a bound on memory.
const FIRST_PAGE: usize = 128;
const LAST_PAGE: usize = 512;

/// Each entry of these channels is a blocked thread, which bounds them. `None` is a reader that is done.
pub(super) type Requests = mpsc::UnboundedSender<Option<Request>>;
type Inbox = mpsc::UnboundedReceiver<Option<Request>>;

pub(super) struct Request {
    wanted: Wanted,
    with_head: bool,
    reply: oneshot::Sender<Result<Reply>>,
}

struct Reply {
    rows: Fetched,
    head: Head,
    /// For the first request of a read.
    seat: Option<Seat>,
}

/// The way to ask one snapshot, which ends when all of these are dropped.
struct Seat(Requests);

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.send(None).ok();
    }
}

/// One read. It joins a snapshot with its first request, which spares it a round trip.
pub(super) struct Reader<'a> {
    database: &'a Database,
    newcomers: &'a Requests,
    seat: OnceCell<Seat>,
    /// The rows of its latest prefetch.
    prefetched: RefCell<Fetched>,
    /// The first failure. It fails the whole operation, so that no rule can mistake it for a missing row.
    failure: OnceCell<StoreError>,
}

impl<'a> Reader<'a> {
    pub(super) fn new(database: &'a Database, newcomers: &'a Requests) -> Self {
        let (seat, prefetched, failure) = Default::default();
        Self { database, newcomers, seat, prefetched, failure }
    }

    /// It must be the first request.
    pub(super) fn head(&self) -> Result<Head> {
        self.ask(Wanted::default(), true).map(|(_, head)| head)
    }

    pub(super) fn check(&self) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    fn ask(&self, wanted: Wanted, with_head: bool) -> Result<(Fetched, Head)> {
        self.check()?;
        let (reply, answer) = oneshot::channel();
        // If the back end is closed, this drops the request, which the wait then reports.
        self.seat
            .get()
            .map_or(self.newcomers, |seat| &seat.0)
            .send(Some(Request { wanted, with_head, reply }))
            .ok();
        let lost = |_| Err(StoreError::new("the connection to the database is closed"));
        let reply = self.database.wait(async { answer.await.unwrap_or_else(lost) });
        let Reply { rows, head, seat } = reply.map_err(|fault| self.failure.get_or_init(|| fault).clone())?;
        seat.map(|seat| self.seat.set(seat));
        Ok((rows, head))
    }

    fn page(&self, run: &Run, limit: usize) -> Result<Arc<Page>> {
        if let Some(page) = self.prefetched.borrow().page(run, limit) {
            return Ok(page);
        }
        let mut wanted = Wanted::default();
        wanted.add(run.clone(), limit);
        self.ask(wanted, false)?.0.page(run, limit).ok_or_else(|| StoreError::new("a page was not fetched"))
    }
}

impl View for Reader<'_> {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.page(&Run::row(table, key), 1)?.first_value())
    }

    fn scan(&self, table: Table, span: &Span, limit: usize, visit: Visit<'_>) -> Result<()> {
        let mut size = FIRST_PAGE / 2;
        pages::scan(table, span, limit, visit, |run, left| {
            size = LAST_PAGE.min(2 * size);
            self.page(run, size.min(left))
        })
    }

    fn prefetch(&self, keys: Keys<'_>) -> Result<()> {
        let mut wanted = Wanted::default();
        keys.for_each(|(table, key)| wanted.add(Run::row(table, &key), 1));
        if !wanted.is_empty() {
            self.prefetched.replace(self.ask(wanted, false)?.0);
        }
        Ok(())
    }
}

/// Starts a snapshot whenever readers wait and a connection is free, or a while has passed.
pub(super) async fn serve(database: Arc<Database>, mut newcomers: Inbox) {
    let mut waiting: Vec<Option<Request>> = Vec::new();
    while timeout(POLL, newcomers.recv_many(&mut waiting, usize::MAX)).await != Ok(0) {
        let lease = database.timed(database.reader()).await;
        waiting.extend(std::iter::from_fn(|| newcomers.try_recv().ok()));
        let requests: Vec<Request> = waiting.drain(..).flatten().collect();
        let is_poll = requests.is_empty();
        let snapshot = share(database.clone(), lease, requests);
        // One poll at a time, or they would use up the connections of a database that is silent.
        if is_poll { snapshot.await } else { drop(tokio::spawn(snapshot)) }
    }
}

/// Serves one snapshot until its last reader is done.
async fn share(database: Arc<Database>, lease: Result<Lease>, mut requests: Vec<Request>) {
    let (seats, mut inbox) = mpsc::unbounded_channel();
    let begun = match lease {
        Ok(lease) => database.timed(begin(lease, &requests)).await,
        // That says nothing of the database. If it is silent, those who hold the connections find out.
        Err(fault) if database.are_readers_busy() => return refuse(requests, &fault),
        Err(fault) => Err(fault),
    };
    database.note_reachable(begun.as_ref().map(drop));
    let (lease, rows, head) = match begun {
        Ok(begun) => begun,
        Err(fault) => return refuse(requests, &fault),
    };
    // The readers that have an answer, and have not yet been heard from.
    let mut busy = requests.len();
    answer(requests.drain(..), &rows, head, || Some(Seat(seats.clone())));
    drop((rows, seats));
    while let Some(first) = inbox.recv().await {
        let mut next = Some(first);
        while let Some(message) = next {
            busy = busy.saturating_sub(1);
            requests.extend(message);
            next = if busy == 0 { None } else { timeout(STRAGGLER, inbox.recv()).await.ok().flatten() };
        }
        let fetch =
            async { all_wanted(&requests).fetch(&lease, &lease.prepare([pages::FETCH]).await?[0]).await };
        match database.timed(fetch).await {
            Ok(rows) => {
                busy += requests.len();
                answer(requests.drain(..), &rows, head, || None);
            }
            Err(fault) => return refuse(requests, &fault),
        }
    }
    if database.timed(async { Ok(lease.batch_execute("ROLLBACK").await?) }).await.is_ok() {
        lease.release();
    }
}

/// Takes the snapshot, and fetches the first rows in the same round trip.
async fn begin(lease: Lease, requests: &[Request]) -> Result<(Lease, Fetched, Head)> {
    let with_head = requests.iter().any(|request| request.with_head);
    let [fetch, last, marks] = lease.prepare([pages::FETCH, cursors::LAST, cursors::MARKS]).await?;
    let before = [last.clone(), marks];
    // The snapshot is taken by the first statement after `BEGIN`.
    let (settled, begun, last, rows) = tokio::join!(
        biased;
        OptionFuture::from(with_head.then(|| cursors::settled(&lease, &before))),
        lease.batch_execute(BEGIN),
        OptionFuture::from(with_head.then(|| cursors::last(&lease, &last))),
        all_wanted(requests).fetch(&lease, &fetch),
    );
    begun?;
    let head = Head { settled: settled.unwrap_or(Ok(0))?, last: last.unwrap_or(Ok(0))? };
    Ok((lease, rows?, head))
}

fn all_wanted(requests: &[Request]) -> Wanted {
    let mut all = Wanted::default();
    requests.iter().for_each(|request| all.add_all(&request.wanted));
    all
}

fn answer(
    requests: impl Iterator<Item = Request>,
    rows: &Fetched,
    head: Head,
    seat: impl Fn() -> Option<Seat>,
) {
    for Request { wanted, reply, .. } in requests {
        reply.send(Ok(Reply { rows: rows.share(wanted), head, seat: seat() })).ok();
    }
}

fn refuse(requests: Vec<Request>, fault: &StoreError) {
    requests.into_iter().for_each(|request| drop(request.reply.send(Err(fault.clone()))));
}
