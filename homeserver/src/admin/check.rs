//! `check`: the rows, and then every blob against its hash.

use std::collections::HashSet;

use keystead_rules::{
    Result, Store,
    check::{self, MAX_LISTED, Report},
    operator::walk,
    records::{BlobRecord, Body, FileRecord, Record},
};
use keystead_store::{BlobId, Span, Table};
use tokio::runtime::Handle;

use crate::backup::read_blob;

/// Changes nothing, and lets writes go on. It blocks.
pub(crate) fn run(store: &Store, runtime: &Handle) -> Result<Report> {
    let mut report = store.read_with_head(check::rows)?;
    let (mut damaged, mut after): (HashSet<Body>, Option<Vec<u8>>) = Default::default();
    loop {
        // Each step has its own snapshot, as reading the blobs may take hours.
        let mut step: Vec<(Vec<u8>, Option<BlobRecord>)> = Vec::new();
        store.read(|tx| {
            tx.scan(Table::Blobs, &Span::prefix(&[]).after(after), 100, |key, value| {
                step.push((key.to_vec(), BlobRecord::decode(value).ok()));
                Ok(true)
            })
        })?;
        for (key, record) in &step {
            // A damaged row has been reported with the files that name it.
            let (Ok(id), Some(record)) = (key.as_slice().try_into().map(BlobId), record) else { continue };
            report.blobs += 1;
            // One that was deleted meanwhile is no fault.
            if !read_blob(store.raw().blobs(), runtime, id, record, |_| Ok(()))?
                && store.read(|tx| tx.get::<BlobRecord>(key))?.is_some()
            {
                if damaged.len() < MAX_LISTED {
                    damaged.insert(Body::Blob(id));
                } else {
                    report.fault_count += 1;
                }
            }
        }
        let Some((last, _)) = step.into_iter().next_back() else { break };
        after = Some(last);
    }
    if !damaged.is_empty() {
        store.read(|tx| {
            walk(tx, Table::Files, |key, value| {
                if FileRecord::decode(value).is_ok_and(|file| damaged.contains(&file.body)) {
                    report.fault(format!("{}: its content is missing or damaged", check::file_name(key)?));
                }
                Ok(())
            })
        })?;
    }
    Ok(report)
}
