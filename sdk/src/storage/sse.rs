//! Reading server-sent events, with a bound on what one may hold.

use crate::{Error, Result, http::Reply};

/// Many times the largest event: a path of 972 bytes with every one escaped.
const MAX_MESSAGE_BYTES: usize = 64 << 10;

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Message {
    pub(super) name: String,
    pub(super) data: Vec<String>,
}

pub(super) struct Reader {
    reply: Reply,
    parser: Parser,
}

impl Reader {
    pub(super) fn new(reply: Reply) -> Result<Self> {
        if !reply.header("content-type").is_some_and(|media| media.starts_with("text/event-stream")) {
            return Err(Error::invalid_reply("the reply is not an event stream"));
        }
        Ok(Self { reply, parser: Parser::default() })
    }

    /// The next whole message, or none once the server has closed the stream.
    pub(super) async fn next(&mut self) -> Result<Option<Message>> {
        loop {
            if let Some(message) = self.parser.next()? {
                return Ok(Some(message));
            }
            let Some(chunk) = self.reply.chunk().await? else { return Ok(None) };
            self.parser.feed(&chunk);
        }
    }
}

#[derive(Default)]
pub(crate) struct Parser {
    buffer: Vec<u8>,
    /// How much of the buffer has been read.
    read: usize,
    message: Message,
    message_bytes: usize,
}

impl Parser {
    pub(crate) fn feed(&mut self, bytes: &[u8]) {
        self.buffer.drain(..std::mem::take(&mut self.read));
        self.buffer.extend_from_slice(bytes);
    }

    pub(crate) fn next(&mut self) -> Result<Option<Message>> {
        loop {
            let unread = &self.buffer[self.read..];
            let end = unread.iter().position(|byte| *byte == b'\n');
            if self.message_bytes + end.unwrap_or(unread.len()) > MAX_MESSAGE_BYTES {
                return Err(Error::invalid_reply("an event is larger than 64 KiB"));
            }
            let Some(end) = end else { return Ok(None) };
            let line = String::from_utf8_lossy(&unread[..end]);
            let line = line.trim_end_matches('\r');
            self.read += end + 1;
            let (field, value) = line.split_once(':').unwrap_or((line, ""));
            let value = value.strip_prefix(' ').unwrap_or(value);
            match field {
                "event" => self.message.name = value.to_owned(),
                "data" => {
                    self.message.data.push(value.to_owned());
                    self.message_bytes += end;
                }
                _ if line.is_empty() => {
                    self.message_bytes = 0;
                    let message = std::mem::take(&mut self.message);
                    if !message.data.is_empty() {
                        return Ok(Some(message));
                    }
                }
                _ => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_read_the_same_however_the_bytes_are_cut() {
        let stream = ":\n\nevent: PUT\r\ndata: é\r\ndata:b: c\r\n\r\nid: 4\ndata: {}\n\ndata: cut off";
        let expected = [
            Message { name: "PUT".into(), data: vec!["é".into(), "b: c".into()] },
            Message { name: String::new(), data: vec!["{}".into()] },
        ];
        for size in 1..=stream.len() {
            let (mut parser, mut messages) = (Parser::default(), Vec::new());
            for chunk in stream.as_bytes().chunks(size) {
                parser.feed(chunk);
                messages.extend(std::iter::from_fn(|| parser.next().unwrap()));
            }
            assert_eq!(messages, expected, "in chunks of {size}");
        }
    }

    #[test]
    fn an_endless_line_or_message_is_refused_but_endless_comments_are_not() {
        for (part, is_refused) in [("x", true), ("data:\n", true), (":\n", false)] {
            let mut parser = Parser::default();
            parser.feed(part.repeat(MAX_MESSAGE_BYTES + 1).as_bytes());
            assert_eq!(parser.next().is_err(), is_refused, "{part:?}");
        }
    }
}
