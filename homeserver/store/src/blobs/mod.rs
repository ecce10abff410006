//! Large bodies, each in a file or an object with a random name. No user's path ever reaches the file system.

#[cfg(feature = "cluster")]
mod bucket;
mod folder;
mod place;
#[cfg(feature = "cluster")]
mod shared;
#[cfg(feature = "cluster")]
mod silence;
mod staging;
mod syncs;

#[cfg(feature = "embedded")]
pub(crate) use self::folder::{Folder, unless_gone};
#[cfg(feature = "cluster")]
pub use self::shared::SharedPlace;
pub use self::{
    place::Chunks,
    staging::{BlobId, BlobWriter, Blobs, StagedBlob},
};
