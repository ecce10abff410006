//! Signing with an Ed25519 key that `ssh-agent` holds (draft-ietf-sshm-ssh-agent).

use std::{
    io::{self, Read, Write},
    path::{Path, PathBuf},
    time::Duration,
};

use keystead_protocol::{PublicKey, SignError, Signature, Signer, text};

const FAILURE: u8 = 5;
const REQUEST_IDENTITIES: u8 = 11;
const IDENTITIES_ANSWER: u8 = 12;
const SIGN_REQUEST: u8 = 13;
const SIGN_RESPONSE: u8 = 14;
const ED25519: &[u8] = b"ssh-ed25519";

/// OpenSSH's own limit on a message.
const MAX_REPLY_BYTES: u32 = 256 * 1024;

/// Long enough to confirm a signature in a dialog, or to touch a token.
const PATIENCE: Duration = Duration::from_secs(60);

/// An Ed25519 key in `ssh-agent`. The secret never enters this process.
///
/// Signing blocks until the agent answers. Whoever can reach the agent, such as a host that it is
/// forwarded to, can sign as this key too.
#[derive(Clone, Debug)]
pub struct SshAgentKey {
    socket: PathBuf,
    key: PublicKey,
    comment: String,
}

impl SshAgentKey {
    /// The Ed25519 keys of the agent at `socket`, which is usually in `SSH_AUTH_SOCK`.
    pub fn list(socket: impl AsRef<Path>) -> Result<Vec<Self>, SignError> {
        let socket = socket.as_ref();
        let reply = call(socket, &[REQUEST_IDENTITIES])?;
        let keys = || {
            let (count, mut rest) = reply.strip_prefix(&[IDENTITIES_ANSWER])?.split_first_chunk::<4>()?;
            let mut keys = Vec::new();
            for _ in 0..u32::from_be_bytes(*count) {
                let (blob, comment) = (take_string(&mut rest)?, take_string(&mut rest)?);
                keys.extend(ed25519_bytes(blob).map(|key| Self {
                    socket: socket.to_owned(),
                    key: PublicKey::from_bytes(key),
                    comment: text::printable(&String::from_utf8_lossy(comment)),
                }));
            }
            Some(keys)
        };
        keys().ok_or_else(|| SignError::new("ssh-agent did not list its keys"))
    }

    /// The key's comment, as `ssh-add -l` shows it.
    pub fn comment(&self) -> &str {
        &self.comment
    }

    /// The key as in a `.pub` file, without the comment.
    pub fn to_openssh(&self) -> String {
        format!("ssh-ed25519 {}", data_encoding::BASE64.encode(&self.blob()))
    }

    fn blob(&self) -> Vec<u8> {
        ed25519_blob(self.key.as_bytes())
    }
}

impl Signer for SshAgentKey {
    fn public_key(&self) -> PublicKey {
        self.key
    }

    fn sign(&self, message: &[u8]) -> Result<Signature, SignError> {
        let no_flags = vec![0; 4];
        let request = [vec![SIGN_REQUEST], string(&self.blob()), string(message), no_flags].concat();
        let reply = call(&self.socket, &request)?;
        (reply.strip_prefix(&[SIGN_RESPONSE]))
            .and_then(|mut rest| ed25519_bytes(take_string(&mut rest)?))
            .map(Signature::from_bytes)
            .filter(|signature| self.key.verify("message", message, signature).is_ok())
            .ok_or_else(|| SignError::new("the agent refused; it is locked, or no longer holds the key"))
    }
}

/// The agent's side: the whole reply to `request`, from an agent that holds only `key` and can only sign with it.
#[doc(hidden)]
pub fn answer_as_ssh_agent(key: &dyn Signer, comment: &str, request: &[u8]) -> Vec<u8> {
    let blob = ed25519_blob(key.public_key().as_bytes());
    let sign = |mut fields: &[u8]| {
        take_string(&mut fields).filter(|wanted| *wanted == blob)?;
        let signature = key.sign(take_string(&mut fields)?).ok()?;
        Some([vec![SIGN_RESPONSE], string(&ed25519_blob(signature.as_bytes()))].concat())
    };
    let reply = match request {
        [REQUEST_IDENTITIES] => {
            Some([vec![IDENTITIES_ANSWER, 0, 0, 0, 1], string(&blob), string(comment.as_bytes())].concat())
        }
        [SIGN_REQUEST, fields @ ..] => sign(fields),
        _ => None,
    };
    string(&reply.unwrap_or(vec![FAILURE]))
}

fn call(socket: &Path, request: &[u8]) -> Result<Vec<u8>, SignError> {
    let exchange = || -> io::Result<Vec<u8>> {
        let mut agent = connect(socket)?;
        agent.write_all(&string(request))?;
        let mut length = [0; 4];
        agent.read_exact(&mut length)?;
        let length = u32::from_be_bytes(length);
        if length > MAX_REPLY_BYTES {
            return Err(io::Error::other("its reply is too large"));
        }
        let mut reply = vec![0; length as usize];
        agent.read_exact(&mut reply).map(|()| reply)
    };
    exchange().map_err(|fault| SignError::new(format!("the agent at {}: {fault}", socket.display())))
}

#[cfg(unix)]
fn connect(socket: &Path) -> io::Result<impl Read + Write> {
    let stream = std::os::unix::net::UnixStream::connect(socket)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE)).map(|()| stream)
}

/// Elsewhere the agent is a named pipe.
#[cfg(not(unix))]
fn connect(pipe: &Path) -> io::Result<impl Read + Write> {
    std::fs::OpenOptions::new().read(true).write(true).open(pipe)
}

fn string(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

fn take_string<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, rest) = input.split_first_chunk::<4>()?;
    let (string, rest) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
    *input = rest;
    Some(string)
}

fn ed25519_blob(bytes: &[u8]) -> Vec<u8> {
    [string(ED25519), string(bytes)].concat()
}

/// The bytes of a key or signature blob, if it is an Ed25519 one (RFC 8709).
fn ed25519_bytes<const N: usize>(mut blob: &[u8]) -> Option<[u8; N]> {
    take_string(&mut blob).filter(|kind| *kind == ED25519)?;
    take_string(&mut blob)?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_blob_that_is_cut_short_or_of_another_kind_is_no_key() {
        let blob = [string(ED25519), string(&[7; 32])].concat();
        assert_eq!(ed25519_bytes(&blob), Some([7; 32]));
        assert!((0..blob.len()).all(|end| ed25519_bytes::<32>(&blob[..end]).is_none()));
        assert_eq!(ed25519_bytes::<32>(&[string(b"ssh-rsa"), string(&[7; 32])].concat()), None);
        assert_eq!(ed25519_bytes::<32>(&[0xff; 64]), None);
    }
}
