//! Finding a link in a screenshot.

use std::{collections::BTreeSet, io::Cursor, path::Path};

use anyhow::{Context as _, Result, bail, ensure};
use zune_jpeg::JpegDecoder;

use crate::input;

const MAX_FILE_BYTES: usize = 64 * 1024 * 1024;

/// More than two 6K screens. A small file can claim any size, so this is checked before decoding.
const MAX_PIXELS: usize = 50_000_000;

/// The one sign-in link that the PNG or JPEG at `path` shows as a QR code.
pub(crate) fn find_link(path: &Path) -> Result<String> {
    let bytes = input::read_file(path, MAX_FILE_BYTES)?;
    let picture = Picture::decode(&bytes).with_context(|| format!("could not read {}", path.display()))?;
    let mut codes = picture.codes(false);
    codes.extend(picture.codes(true));
    let is_link = |code: &&String| {
        let scheme = code.split(':').next().unwrap_or_default().to_ascii_lowercase();
        ["keystead", "pubkyauth", "pubkyring"].contains(&scheme.as_str())
    };
    match codes.iter().filter(is_link).collect::<Vec<&String>>()[..] {
        [link] => Ok(link.clone()),
        [] if codes.is_empty() => bail!("found no QR code in {}; is all of it in view?", path.display()),
        [] => bail!("the QR code in {} is not a sign-in link", path.display()),
        _ => bail!("{} shows several sign-in links; crop it to the one you mean", path.display()),
    }
}

struct Picture {
    width: usize,
    height: usize,
    grey: Vec<u8>,
}

impl Picture {
    fn decode(bytes: &[u8]) -> Result<Self> {
        let check_size = |width: usize, height: usize| {
            ensure!((1..=MAX_PIXELS).contains(&width.saturating_mul(height)), "it has too many pixels");
            Ok((width, height))
        };
        let ((width, height), samples) = if bytes.starts_with(b"\x89PNG") {
            let mut decoder = png::Decoder::new(Cursor::new(bytes));
            decoder.set_transformations(png::Transformations::normalize_to_color8());
            let mut reader = decoder.read_info()?;
            let size = check_size(reader.info().width as usize, reader.info().height as usize)?;
            let mut samples = vec![0; reader.output_buffer_size().context("it has too many pixels")?];
            reader.next_frame(&mut samples)?;
            (size, samples)
        } else if bytes.starts_with(b"\xff\xd8") {
            let mut decoder = JpegDecoder::new(Cursor::new(bytes));
            decoder.decode_headers()?;
            let info = decoder.info().context("it has no JPEG header")?;
            (check_size(info.width.into(), info.height.into())?, decoder.decode()?)
        } else {
            bail!("it is not a PNG or JPEG image");
        };
        let channels = samples.len() / (width * height);
        ensure!((1..=4).contains(&channels), "its colour format is not supported");
        Ok(Self { width, height, grey: samples.chunks_exact(channels).map(grey_on_white).collect() })
    }

    /// The texts of the QR codes. Dark themes draw them `inverted`.
    fn codes(&self, inverted: bool) -> BTreeSet<String> {
        // A tight crop leaves no quiet zone, which the detector needs.
        const MARGIN: usize = 16;
        let pixel = |x: usize, y: usize| match (x.checked_sub(MARGIN), y.checked_sub(MARGIN)) {
            (Some(x), Some(y)) if x < self.width && y < self.height => {
                self.grey[y * self.width + x] ^ if inverted { 255 } else { 0 }
            }
            _ => 255,
        };
        let (width, height) = (self.width + 2 * MARGIN, self.height + 2 * MARGIN);
        let mut image = rqrr::PreparedImage::prepare_from_greyscale(width, height, pixel);
        image.detect_grids().iter().filter_map(|grid| Some(grid.decode().ok()?.1)).collect()
    }
}

fn grey_on_white(pixel: &[u8]) -> u8 {
    let (colours, alpha) = match pixel {
        [_, alpha] | [_, _, _, alpha] => (&pixel[..pixel.len() - 1], usize::from(*alpha)),
        _ => (pixel, 255),
    };
    let grey = colours.iter().map(|colour| usize::from(*colour)).sum::<usize>() / colours.len();
    (255 - (255 - grey) * alpha / 255) as u8
}
