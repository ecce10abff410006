//! `PUT`, `DELETE`, `MKCOL`, `COPY` and `MOVE`.

use axum::{body::Body, http::StatusCode, response::IntoResponse};
use keystead_edge::CONDITIONS;
use keystead_protocol::{Action, Timestamp};
use keystead_rules::{
    Error,
    access::Writer,
    folders::Transfer,
    tree::{self, Relocation},
};

use super::{Call, Depth};
use crate::http::{
    Reply,
    problem::restate,
    storage::refuse_body,
    upload::{self, Upload},
};

pub(super) async fn put(call: &Call, body: Body) -> Reply {
    let upload = Upload {
        writer: call.writer(&call.address)?,
        address: call.address.clone(),
        conditions: call.conditions(&CONDITIONS)?,
        // A time before 1970 is not refused, since rclone would then delete the version that is stored.
        mtime: match call.header("x-oc-mtime")?.map(str::parse::<i64>) {
            Some(Ok(..0)) => Some(Timestamp::default()),
            _ => upload::mtime(&call.parts.headers)?,
        },
    };
    upload.put(&call.app, body, &call.meter, StatusCode::NO_CONTENT).await
}

pub(super) async fn delete(call: &Call, body: Body) -> Reply {
    refuse_body(body).await?;
    let address = call.existing(Action::Write)?.address;
    let (writer, conditions) = (call.writer(&address)?, call.conditions(&CONDITIONS)?);
    if address.path.is_folder() {
        call.charge().await?;
        if call.depth()? != Depth::Infinity {
            return Err(Error::malformed("depth: a folder is only deleted with all that is in it").into());
        }
    }
    loop {
        let (credential, address, conditions) =
            (writer.credential.clone(), address.clone(), conditions.clone());
        if !call
            .app
            .store
            .write(writer.claim, move |tx| tree::delete(tx, &credential, &address, &conditions))
            .await?
        {
            return Ok(StatusCode::NO_CONTENT.into_response());
        }
    }
}

pub(super) async fn make_folder(call: &Call, body: Body) -> Reply {
    let (folder, conditions) = (call.address.as_folder()?, call.conditions(&["if"])?);
    refuse_body(body).await?;
    // rclone sends one before each upload, and nearly all find the folder there. Those need no turn to write.
    call.app.store.try_out(|tx| tree::make_folder(tx, &call.credential, &folder, &conditions))?;
    let Writer { credential, claim } = call.writer(&folder)?;
    call.app.store.write(claim, move |tx| tree::make_folder(tx, &credential, &folder, &conditions)).await?;
    Ok(StatusCode::CREATED.into_response())
}

pub(super) async fn relocate(call: &Call, body: Body) -> Reply {
    refuse_body(body).await?;
    call.charge().await?;
    let (source, conditions) = (call.existing(Action::Read)?, call.conditions(&CONDITIONS)?);
    let transfer = if call.parts.method == "MOVE" { Transfer::Move } else { Transfer::Copy };
    let destination =
        call.header("destination")?.ok_or_else(|| Error::malformed("destination: it is missing"))?;
    let relocation = Relocation {
        transfer,
        from: source.address.clone(),
        to: call.mount.path_of("destination", destination)?,
        overwrite: match call.header("overwrite")? {
            None | Some("T" | "t") => true,
            Some("F" | "f") => false,
            Some(_) => return Err(Error::malformed("overwrite: expected T or F").into()),
        },
        is_shallow: match call.depth()? {
            depth if depth == Depth::Infinity || !source.address.path.is_folder() => false,
            Depth::Zero if transfer == Transfer::Copy => true,
            _ => return Err(Error::malformed("depth: a folder goes whole, or is copied empty at 0").into()),
        },
    };
    let Writer { credential, claim } = call.writer(&relocation.destination(&source)?)?;
    match call
        .app
        .store
        .write(claim, move |tx| tree::relocate(tx, &credential, &relocation, &conditions))
        .await
    {
        Ok(true) => Ok(StatusCode::CREATED.into_response()),
        Ok(false) => Ok(StatusCode::NO_CONTENT.into_response()),
        Err(fault @ Error::DestinationExists(_)) => Err(restate(StatusCode::PRECONDITION_FAILED, fault)),
        Err(fault) => Err(fault.into()),
    }
}
