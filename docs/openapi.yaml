openapi: 3.1.0
info:
  title: Keystead homeserver
  version: '1'
  license: { name: MIT OR Apache-2.0, identifier: MIT OR Apache-2.0 }
  description: >-
    The homeserver and its built-in relay. api.md gives the rules and error codes, and protocol.md the signed
    messages. Replies may gain members. What OpenAPI cannot express is in pubky.md: LOCK and UNLOCK, and the
    storage and website routes that take their owner from the host name.
servers:
  - url: http://127.0.0.1:6286
paths:
  /:
    get:
      summary: A page about the server for browsers, else a line of text
      tags: [server]
      responses:
        '200':
          description: The page
          content: { '*/*': {} }
        default: { $ref: '#/components/responses/Problem' }
  /info:
    get:
      summary: The server's key and features
      tags: [server]
      responses:
        '200':
          description: The server
          content: { application/json: { schema: { $ref: '#/components/schemas/ServerInfo' } } }
        default: { $ref: '#/components/responses/Problem' }
  /v1/signup:
    post:
      summary: Open an account
      tags: [sessions]
      requestBody:
        required: true
        content: { application/json: { schema: { $ref: '#/components/schemas/SignupRequest' } } }
      responses:
        '201': { description: Opened }
        default: { $ref: '#/components/responses/Problem' }
  /v1/sessions:
    post:
      summary: Exchange an AuthToken for a session
      tags: [sessions]
      requestBody:
        required: true
        content: { application/json: { schema: { $ref: '#/components/schemas/ExchangeRequest' } } }
      responses:
        '200':
          description: A session
          content: { application/json: { schema: { $ref: '#/components/schemas/SessionReply' } } }
        default: { $ref: '#/components/responses/Problem' }
  /v1/sessions/renew:
    post:
      summary: Get another session for a grant
      tags: [sessions]
      requestBody:
        required: true
        content: { application/json: { schema: { $ref: '#/components/schemas/RenewRequest' } } }
      responses:
        '200':
          description: A session
          content: { application/json: { schema: { $ref: '#/components/schemas/SessionReply' } } }
        default: { $ref: '#/components/responses/Problem' }
  /v1/sessions/visit:
    post:
      summary: Get a member's session in shared folders
      tags: [sessions]
      requestBody:
        required: true
        content: { application/json: { schema: { $ref: '#/components/schemas/VisitRequest' } } }
      responses:
        '200':
          description: A session
          content: { application/json: { schema: { $ref: '#/components/schemas/SessionReply' } } }
        default: { $ref: '#/components/responses/Problem' }
  /v1/session:
    get:
      summary: Inspect the caller's session
      tags: [sessions]
      security: [{ bearer: [] }]
      responses:
        '200':
          description: The session
          content: { application/json: { schema: { $ref: '#/components/schemas/SessionInfo' } } }
        default: { $ref: '#/components/responses/Problem' }
    delete:
      summary: End the caller's grant
      tags: [sessions]
      security: [{ bearer: [] }]
      responses:
        '204': { description: Done }
        default: { $ref: '#/components/responses/Problem' }
  /v1/account:
    get:
      summary: Usage and settings
      tags: [account]
      security: [{ bearer: [] }]
      responses:
        '200':
          description: The account
          content: { application/json: { schema: { $ref: '#/components/schemas/AccountInfo' } } }
        default: { $ref: '#/components/responses/Problem' }
    patch:
      summary: Change settings
      tags: [account]
      security: [{ bearer: [] }]
      requestBody:
        required: true
        content: { application/json: { schema: { $ref: '#/components/schemas/AccountUpdate' } } }
      responses:
        '200':
          description: The account
          content: { application/json: { schema: { $ref: '#/components/schemas/AccountInfo' } } }
        default: { $ref: '#/components/responses/Problem' }
    delete:
      summary: Delete the account and all it holds
      tags: [account]
      security: [{ bearer: [] }]
      responses:
        '204': { description: Done }
        default: { $ref: '#/components/responses/Problem' }
  /v1/activity:
    get:
      summary: Recent activity, newest first
      tags: [account]
      security: [{ bearer: [] }]
      parameters:
        - $ref: '#/components/parameters/cursor'
        - $ref: '#/components/parameters/limit'
      responses:
        '200':
          description: A page
          content: { application/json: { schema: { $ref: '#/components/schemas/ActivityPage' } } }
        default: { $ref: '#/components/responses/Problem' }
  /v1/grants:
    get:
      summary: Live grants
      tags: [account]
      security: [{ bearer: [] }]
      parameters:
        - $ref: '#/components/parameters/cursor'
        - $ref: '#/components/parameters/limit'
      responses:
        '200':
          description: A page
          content: { application/json: { schema: { $ref: '#/components/schemas/GrantPage' } } }
        default: { $ref: '#/components/responses/Problem' }
  /v1/grants/{id}:
    parameters:
      - $ref: '#/components/parameters/grant'
    delete:
      summary: Revoke a grant, machine token or invite
      tags: [account]
      security: [{ bearer: [] }]
      responses:
        '204': { description: Done }
        default: { $ref: '#/components/responses/Problem' }
  /v1/devices:
    get:
      summary: Devices, revoked ones included
      tags: [account]
      security: [{ bearer: [] }]
      parameters:
        - $ref: '#/components/parameters/cursor'
        - $ref: '#/components/parameters/limit'
      responses:
        '200':
          description: A page
          content: { application/json: { schema: { $ref: '#/components/schemas/DevicePage' } } }
        default: { $ref: '#/components/responses/Problem' }
    post:
      summary: Record a device
      tags: [account]
      security: [{ bearer: [] }]
      requestBody:
        required: true
        content: { application/json: { schema: { $ref: '#/components/schemas/DeviceRequest' } } }
      responses:
        '204': { description: Done }
        default: { $ref: '#/components/responses/Problem' }
  /v1/devices/{key}:
    parameters:
      - $ref: '#/components/parameters/key'
    delete:
      summary: Revoke a device for good
      tags: [account]
      security: [{ bearer: [] }]
      responses:
        '204': { description: Done }
        default: { $ref: '#/components/responses/Problem' }
  /v1/device-status:
    post:
      summary: Ask whether a device may still sign
      tags: [account]
      requestBody:
        required: true
        content: { application/json: { schema: { $ref: '#/components/schemas/DeviceStatusRequest' } } }
      responses:
        '200':
          description: The signed answer
          content: { application/json: { schema: { $ref: '#/components/schemas/DeviceStatusReply' } } }
        default: { $ref: '#/components/responses/Problem' }
  /v1/tokens:
    post:
      summary: Make a machine token
      tags: [account]
      security: [{ bearer: [] }]
      requestBody:
        required: true
        content: { application/json: { schema: { $ref: '#/components/schemas/TokenRequest' } } }
      responses:
        '201':
          description: The token
          content: { application/json: { schema: { $ref: '#/components/schemas/TokenReply' } } }
        default: { $ref: '#/components/responses/Problem' }
  /storage/{user}/{path}:
    parameters:
      - $ref: '#/components/parameters/user'
      - $ref: '#/components/parameters/path'
    get:
      summary: Read a file, or list a folder (as an EntryPage with Accept application/json)
      tags: [storage]
      security: [{}, { bearer: [] }]
      parameters:
        - $ref: '#/components/parameters/cursor'
        - $ref: '#/components/parameters/limit'
        - $ref: '#/components/parameters/shallow'
        - { name: folders, in: query, schema: { type: boolean }, description: Also list the folders that were made }
        - $ref: '#/components/parameters/reverse'
        - $ref: '#/components/parameters/share'
        - $ref: '#/components/parameters/ticket'
        - $ref: '#/components/parameters/If-Match'
        - $ref: '#/components/parameters/If-None-Match'
        - $ref: '#/components/parameters/If-Unmodified-Since'
        - $ref: '#/components/parameters/Range'
      responses:
        '200':
          description: The file or listing
          content: { '*/*': {} }
        '206':
          description: The range
          content: { '*/*': {} }
        '304': { description: Not modified }
        default: { $ref: '#/components/responses/Problem' }
    head:
      summary: The headers of a file or a listing
      tags: [storage]
      security: [{}, { bearer: [] }]
      parameters:
        - $ref: '#/components/parameters/share'
        - $ref: '#/components/parameters/ticket'
      responses:
        '200': { description: The headers }
        default: { $ref: '#/components/responses/Problem' }
    put:
      summary: Write a file durably
      tags: [storage]
      security: [{ bearer: [] }]
      parameters:
        - $ref: '#/components/parameters/If-Match'
        - $ref: '#/components/parameters/If-None-Match'
        - $ref: '#/components/parameters/If-Unmodified-Since'
        - { name: X-OC-Mtime, in: header, schema: { $ref: '#/components/schemas/Time' } }
      requestBody: { $ref: '#/components/requestBodies/Bytes' }
      responses:
        '201': { description: On disk }
        default: { $ref: '#/components/responses/Problem' }
    delete:
      summary: Delete a file or, with recursive, a folder
      tags: [storage]
      security: [{ bearer: [] }]
      parameters:
        - $ref: '#/components/parameters/recursive'
        - { name: when_empty, in: query, schema: { type: boolean }, description: Let a made folder go once it is empty }
        - $ref: '#/components/parameters/If-Match'
        - $ref: '#/components/parameters/If-None-Match'
        - $ref: '#/components/parameters/If-Unmodified-Since'
      responses:
        '200':
          description: The folder is gone
          content: { application/json: { schema: { $ref: '#/components/schemas/Affected' } } }
        '204': { description: The file is gone }
        default: { $ref: '#/components/responses/Problem' }
  /dav/{user}/{path}:
    description: WebDAV. OpenAPI has no place for its other methods, which webdav.md describes.
    parameters:
      - $ref: '#/components/parameters/user'
      - $ref: '#/components/parameters/path'
    get:
      summary: Read a file over WebDAV
      tags: [storage]
      security: [{ bearer: [] }, { password: [] }]
      responses:
        '200':
          description: The file
          content: { '*/*': {} }
        default: { $ref: '#/components/responses/Problem' }
    put:
      summary: Write a file into a folder that exists
      tags: [storage]
      security: [{ bearer: [] }, { password: [] }]
      requestBody: { $ref: '#/components/requestBodies/Bytes' }
      responses:
        '201': { description: Created }
        '204': { description: Replaced }
        default: { $ref: '#/components/responses/Problem' }
    delete:
      summary: Delete a file, or a folder with all that is in it
      tags: [storage]
      security: [{ bearer: [] }, { password: [] }]
      responses:
        '204': { description: Gone }
        default: { $ref: '#/components/responses/Problem' }
  /v1/copy:
    post:
      summary: Copy a file or folder atomically
      tags: [storage]
      security: [{ bearer: [] }]
      requestBody:
        required: true
        content: { application/json: { schema: { $ref: '#/components/schemas/TransferRequest' } } }
      responses:
        '200':
          description: Done
          content: { application/json: { schema: { $ref: '#/components/schemas/Affected' } } }
        default: { $ref: '#/components/responses/Problem' }
  /v1/move:
    post:
      summary: Move a file or folder atomically
      tags: [storage]
      security: [{ bearer: [] }]
      requestBody:
        required: true
        content: { application/json: { schema: { $ref: '#/components/schemas/TransferRequest' } } }
      responses:
        '200':
          description: Done
          content: { application/json: { schema: { $ref: '#/components/schemas/Affected' } } }
        default: { $ref: '#/components/responses/Problem' }
  /v1/events/{user}:
    parameters:
      - $ref: '#/components/parameters/user'
    get:
      summary: A page of an account's events
      tags: [storage]
      security: [{}, { bearer: [] }]
      parameters:
        - $ref: '#/components/parameters/event-cursor'
        - $ref: '#/components/parameters/event-path'
        - $ref: '#/components/parameters/share'
        - $ref: '#/components/parameters/ticket'
        - $ref: '#/components/parameters/limit'
      responses:
        '200':
          description: The events
          content: { application/json: { schema: { $ref: '#/components/schemas/EventPage' } } }
        default: { $ref: '#/components/responses/Problem' }
  /v1/events/{user}/stream:
    parameters:
      - $ref: '#/components/parameters/user'
    get:
      summary: An account's events, live
      tags: [storage]
      security: [{}, { bearer: [] }]
      parameters:
        - $ref: '#/components/parameters/event-cursor'
        - $ref: '#/components/parameters/event-path'
        - $ref: '#/components/parameters/share'
        - $ref: '#/components/parameters/ticket'
      responses:
        '200':
          description: Server-sent events
          content: { 'text/event-stream': {} }
        default: { $ref: '#/components/responses/Problem' }
  /.well-known/jwks.json:
    get:
      summary: The keys of service JWTs
      tags: [sharing]
      responses:
        '200':
          description: A JWK set
          content: { 'application/json': {} }
        default: { $ref: '#/components/responses/Problem' }
  /v1/service-tokens:
    post:
      summary: Get a JWT for an approved service
      tags: [sharing]
      security: [{ bearer: [] }]
      requestBody:
        required: true
        content: { application/json: { schema: { $ref: '#/components/schemas/ServiceTokenRequest' } } }
      responses:
        '200':
          description: The JWT
          content: { application/json: { schema: { $ref: '#/components/schemas/Pass' } } }
        default: { $ref: '#/components/responses/Problem' }
  /v1/vouchers:
    post:
      summary: Get a voucher for another user's shared folders
      tags: [sharing]
      security: [{ bearer: [] }]
      requestBody:
        required: true
        content: { application/json: { schema: { $ref: '#/components/schemas/VoucherRequest' } } }
      responses:
        '200':
          description: The voucher
          content: { application/json: { schema: { $ref: '#/components/schemas/VoucherReply' } } }
        default: { $ref: '#/components/responses/Problem' }
  /v1/tickets:
    post:
      summary: Get a ticket for one file or stream
      tags: [sharing]
      security: [{ bearer: [] }]
      requestBody:
        required: true
        content: { application/json: { schema: { $ref: '#/components/schemas/TicketRequest' } } }
      responses:
        '200':
          description: The ticket
          content: { application/json: { schema: { $ref: '#/components/schemas/Pass' } } }
        default: { $ref: '#/components/responses/Problem' }
  /v1/shares:
    get:
      summary: Live invites to shared folders
      tags: [sharing]
      security: [{ bearer: [] }]
      parameters:
        - $ref: '#/components/parameters/cursor'
        - $ref: '#/components/parameters/limit'
      responses:
        '200':
          description: A page
          content: { application/json: { schema: { $ref: '#/components/schemas/SharePage' } } }
        default: { $ref: '#/components/responses/Problem' }
    post:
      summary: Make an invite to a folder
      tags: [sharing]
      security: [{ bearer: [] }]
      requestBody:
        required: true
        content: { application/json: { schema: { $ref: '#/components/schemas/ShareRequest' } } }
      responses:
        '201':
          description: The invite
          content: { application/json: { schema: { $ref: '#/components/schemas/ShareReply' } } }
        default: { $ref: '#/components/responses/Problem' }
  /v1/members:
    get:
      summary: Members of shared folders
      tags: [sharing]
      security: [{ bearer: [] }]
      parameters:
        - $ref: '#/components/parameters/cursor'
        - $ref: '#/components/parameters/limit'
      responses:
        '200':
          description: A page
          content: { application/json: { schema: { $ref: '#/components/schemas/MemberPage' } } }
        default: { $ref: '#/components/responses/Problem' }
    post:
      summary: Give a key a role in a folder
      tags: [sharing]
      security: [{ bearer: [] }]
      requestBody:
        required: true
        content: { application/json: { schema: { $ref: '#/components/schemas/Membership' } } }
      responses:
        '204': { description: Done }
        default: { $ref: '#/components/responses/Problem' }
  /v1/members/{key}:
    parameters:
      - $ref: '#/components/parameters/key'
    delete:
      summary: Remove a member from one folder, or from all
      tags: [sharing]
      security: [{ bearer: [] }]
      parameters:
        - $ref: '#/components/parameters/folder'
      responses:
        '204': { description: Done }
        default: { $ref: '#/components/responses/Problem' }
  /inbox/{id}:
    parameters:
      - $ref: '#/components/parameters/inbox'
    get:
      summary: Wait for a message
      tags: [relay]
      responses:
        '200':
          description: The message
          content: { '*/*': {} }
        default: { $ref: '#/components/responses/Problem' }
    post:
      summary: Post a message; with If-None-Match * the inbox is write-once
      tags: [relay]
      parameters:
        - $ref: '#/components/parameters/If-None-Match'
        - $ref: '#/components/parameters/If-Unmodified-Since'
      requestBody: { $ref: '#/components/requestBodies/Bytes' }
      responses:
        '200': { description: Stored }
        default: { $ref: '#/components/responses/Problem' }
    delete:
      summary: Acknowledge
      tags: [relay]
      responses:
        '200': { description: Acknowledged }
        default: { $ref: '#/components/responses/Problem' }
  /inbox/{id}/ack:
    parameters:
      - $ref: '#/components/parameters/inbox'
    get:
      summary: Whether the message was acknowledged
      tags: [relay]
      responses:
        '200':
          description: The word true or false
          content: { '*/*': {} }
        default: { $ref: '#/components/responses/Problem' }
  /inbox/{id}/await:
    parameters:
      - $ref: '#/components/parameters/inbox'
    get:
      summary: Wait for the acknowledgement
      tags: [relay]
      responses:
        '200': { description: Acknowledged }
        default: { $ref: '#/components/responses/Problem' }
  /link/{id}:
    parameters:
      - $ref: '#/components/parameters/inbox'
    get:
      summary: Wait for a message and acknowledge it
      tags: [relay]
      responses:
        '200':
          description: The message
          content: { '*/*': {} }
        default: { $ref: '#/components/responses/Problem' }
    post:
      summary: Post a message and wait until it is read
      tags: [relay]
      requestBody: { $ref: '#/components/requestBodies/Bytes' }
      responses:
        '200': { description: Read }
        default: { $ref: '#/components/responses/Problem' }
  /signup:
    post:
      summary: Sign up with an AuthToken v0
      tags: [pubky]
      parameters:
        - $ref: '#/components/parameters/signup_token'
      requestBody: { $ref: '#/components/requestBodies/Bytes' }
      responses:
        '200':
          description: Pubky's session record
          content: { 'application/octet-stream': {} }
        default: { $ref: '#/components/responses/Problem' }
  /signup_tokens/{code}:
    parameters:
      - $ref: '#/components/parameters/code'
    get:
      summary: Whether an invite is usable
      tags: [pubky]
      responses:
        '200':
          description: Its status
          content: { 'application/json': {} }
        default: { $ref: '#/components/responses/Problem' }
  /session:
    parameters:
      - $ref: '#/components/parameters/pubky-host'
    get:
      summary: Inspect a cookie session
      tags: [pubky]
      responses:
        '200':
          description: Pubky's session record
          content: { 'application/octet-stream': {} }
        default: { $ref: '#/components/responses/Problem' }
    post:
      summary: Exchange an AuthToken v0 for a cookie
      tags: [pubky]
      requestBody: { $ref: '#/components/requestBodies/Bytes' }
      responses:
        '200':
          description: Pubky's session record
          content: { 'application/octet-stream': {} }
        default: { $ref: '#/components/responses/Problem' }
    delete:
      summary: End a cookie session
      tags: [pubky]
      responses:
        '200': { description: Done }
        default: { $ref: '#/components/responses/Problem' }
  /auth/grant/signup:
    post:
      summary: Sign up with a grant
      tags: [pubky]
      parameters:
        - $ref: '#/components/parameters/signup_token'
      requestBody:
        required: true
        content: { application/json: { schema: { $ref: '#/components/schemas/PubkyProof' } } }
      responses:
        '204': { description: Done }
        default: { $ref: '#/components/responses/Problem' }
  /auth/grant/session:
    get:
      summary: Inspect a grant session
      tags: [pubky]
      security: [{ bearer: [] }]
      responses:
        '200':
          description: The session
          content: { 'application/json': {} }
        default: { $ref: '#/components/responses/Problem' }
    post:
      summary: Exchange a grant for a bearer
      tags: [pubky]
      requestBody:
        required: true
        content: { application/json: { schema: { $ref: '#/components/schemas/PubkyProof' } } }
      responses:
        '200':
          description: The bearer and session
          content: { 'application/json': {} }
        default: { $ref: '#/components/responses/Problem' }
    delete:
      summary: End a grant, by proof or bearer
      tags: [pubky]
      security: [{}, { bearer: [] }]
      requestBody:
        required: false
        content: { application/json: { schema: { $ref: '#/components/schemas/PubkyProof' } } }
      responses:
        '200': { description: Done }
        default: { $ref: '#/components/responses/Problem' }
  /auth/grant/session/{id}:
    parameters:
      - $ref: '#/components/parameters/grant'
    delete:
      summary: Revoke a grant
      tags: [pubky]
      security: [{ bearer: [] }]
      responses:
        '200': { description: Done }
        default: { $ref: '#/components/responses/Problem' }
  /auth/grant/sessions:
    get:
      summary: Live grants
      tags: [pubky]
      security: [{ bearer: [] }]
      responses:
        '200':
          description: The grants
          content: { 'application/json': {} }
        default: { $ref: '#/components/responses/Problem' }
  /events:
    get:
      summary: All accounts' public events
      tags: [pubky]
      parameters:
        - $ref: '#/components/parameters/event-cursor'
        - $ref: '#/components/parameters/limit'
      responses:
        '200':
          description: One line each
          content: { 'text/plain': {} }
        default: { $ref: '#/components/responses/Problem' }
  /events/:
    get:
      summary: All accounts' public events
      tags: [pubky]
      parameters:
        - $ref: '#/components/parameters/event-cursor'
        - $ref: '#/components/parameters/limit'
      responses:
        '200':
          description: One line each
          content: { 'text/plain': {} }
        default: { $ref: '#/components/responses/Problem' }
  /events-stream:
    get:
      summary: Events of up to 50 accounts
      tags: [pubky]
      security: [{}, { bearer: [] }]
      parameters:
        - $ref: '#/components/parameters/users'
        - $ref: '#/components/parameters/event-path'
        - $ref: '#/components/parameters/limit'
        - $ref: '#/components/parameters/live'
        - $ref: '#/components/parameters/reverse'
      responses:
        '200':
          description: Server-sent events
          content: { 'text/event-stream': {} }
        default: { $ref: '#/components/responses/Problem' }
components:
  securitySchemes:
    password: { type: http, scheme: basic, description: A machine token with any user name }
    bearer: { type: http, scheme: bearer }
  parameters:
    user: { name: user, in: path, required: true, schema: { $ref: '#/components/schemas/Key' } }
    key: { name: key, in: path, required: true, schema: { $ref: '#/components/schemas/Key' } }
    grant: { name: id, in: path, required: true, schema: { type: string } }
    inbox: { name: id, in: path, required: true, schema: { type: string } }
    code: { name: code, in: path, required: true, schema: { type: string } }
    path: { name: path, in: path, required: true, description: 'Such as pub/notes/a.txt; its slashes are not escaped', schema: { type: string } }
    cursor: { name: cursor, in: query, schema: { type: string } }
    event-cursor: { name: cursor, in: query, schema: { type: integer, minimum: 0 } }
    event-path: { name: path, in: query, schema: { type: array, items: { $ref: '#/components/schemas/Path' } } }
    folder: { name: path, in: query, schema: { $ref: '#/components/schemas/Path' } }
    users: { name: user, in: query, required: true, description: 'KEY or KEY:cursor', schema: { type: array, items: { type: string } } }
    limit: { name: limit, in: query, schema: { type: integer, minimum: 1, default: 100 } }
    shallow: { name: shallow, in: query, schema: { type: boolean } }
    reverse: { name: reverse, in: query, schema: { type: boolean } }
    recursive: { name: recursive, in: query, schema: { type: boolean } }
    live: { name: live, in: query, schema: { type: boolean } }
    share: { name: share, in: query, schema: { type: string } }
    ticket: { name: ticket, in: query, schema: { type: string } }
    signup_token: { name: signup_token, in: query, schema: { type: string } }
    If-Match: { name: If-Match, in: header, schema: { type: string } }
    If-None-Match: { name: If-None-Match, in: header, schema: { type: string } }
    If-Unmodified-Since: { name: If-Unmodified-Since, in: header, schema: { type: string } }
    Range: { name: Range, in: header, schema: { type: string } }
    pubky-host: { name: pubky-host, in: header, schema: { $ref: '#/components/schemas/Key' } }
  requestBodies:
    Bytes:
      content: { application/octet-stream: { schema: { type: string, format: binary } } }
  responses:
    Problem:
      description: A refusal or failure
      content: { application/problem+json: { schema: { $ref: '#/components/schemas/Problem' } } }
  schemas:
    Key: { type: string, pattern: '^[13-9a-km-uw-z]{51}[yo]$', description: An Ed25519 key in z-base-32 }
    Hash: { type: string, pattern: '^[A-Za-z0-9_-]{42}[AEIMQUYcgkosw048]$', description: 32 bytes in base64url }
    Signed: { type: string, pattern: '^[A-Za-z0-9_-]+$', description: A signed message in base64url }
    Path: { type: string, pattern: '^/', maxLength: 972, examples: [/priv/team/, /pub/notes/a.txt] }
    Capabilities: { type: string, examples: ['/pub/notes/:rw,/priv/notes/:r'] }
    Time: { type: integer, minimum: 0, description: Seconds since 1970 }
    Seconds: { type: integer, minimum: 1 }
    Role: { enum: [reader, writer] }
    Problem:
      type: object
      required: [type, title, status, code, detail]
      properties:
        type: { type: string }
        title: { type: string }
        status: { type: integer, minimum: 0 }
        code: { type: string }
        detail: { type: string }
        server_time: { $ref: '#/components/schemas/Time' }
        needed: { type: string }
        used: { type: boolean }
        moved_to: { type: string, format: uri }
        limit: { type: integer, minimum: 0 }
    ServerInfo:
      type: object
      required: [features, public_key, signup, version]
      properties:
        features: { type: array, items: { type: string } }
        public_key: { $ref: '#/components/schemas/Key' }
        location: { oneOf: [{ $ref: '#/components/schemas/Signed' }, { type: 'null' }] }
        signup: { enum: [open, invite, closed] }
        version: { type: string }
        authenticator: { type: string, format: uri }
    SignupRequest:
      type: object
      required: [request]
      properties:
        request: { $ref: '#/components/schemas/Signed' }
        invite: { oneOf: [{ type: string }, { type: 'null' }] }
    ExchangeRequest:
      type: object
      required: [token, proof]
      properties:
        token: { $ref: '#/components/schemas/Signed' }
        proof: { $ref: '#/components/schemas/Signed' }
    RenewRequest:
      type: object
      required: [user, proof]
      properties:
        user: { $ref: '#/components/schemas/Key' }
        proof: { $ref: '#/components/schemas/Signed' }
    VisitRequest:
      type: object
      required: [voucher, proof, url]
      properties:
        voucher: { $ref: '#/components/schemas/Signed' }
        proof: { $ref: '#/components/schemas/Signed' }
        url: { type: string }
        invite: { oneOf: [{ type: string }, { type: 'null' }] }
    SessionReply:
      type: object
      required: [bearer, receipt]
      properties:
        bearer: { type: string }
        receipt: { $ref: '#/components/schemas/Signed' }
    SessionInfo:
      type: object
      required: [owner, expires_at, grant]
      properties:
        owner: { $ref: '#/components/schemas/Key' }
        expires_at: { $ref: '#/components/schemas/Time' }
        grant: { $ref: '#/components/schemas/Grant' }
    Grant:
      type: object
      required: [id, kind, app, capabilities, created_at, expires_at, manage, current, last_active_at, device, member, services, shared]
      properties:
        id: { type: string }
        kind: { enum: [app, pubky_grant, pubky_cookie, token, share, member] }
        app: { type: string }
        capabilities: { $ref: '#/components/schemas/Capabilities' }
        created_at: { $ref: '#/components/schemas/Time' }
        expires_at: { $ref: '#/components/schemas/Time' }
        manage: { type: boolean }
        current: { type: boolean }
        last_active_at: { oneOf: [{ $ref: '#/components/schemas/Time' }, { type: 'null' }] }
        device: { oneOf: [{ $ref: '#/components/schemas/Key' }, { type: 'null' }] }
        member: { oneOf: [{ $ref: '#/components/schemas/Key' }, { type: 'null' }] }
        services: { type: array, items: { type: string } }
        shared: { type: array, items: { $ref: '#/components/schemas/SharedAccess' } }
    SharedAccess:
      type: object
      required: [owner, capabilities]
      properties:
        owner: { $ref: '#/components/schemas/Key' }
        capabilities: { $ref: '#/components/schemas/Capabilities' }
    AccountInfo:
      type: object
      required: [user, created_at, used_bytes, quota_bytes, refuse_v0_tokens]
      properties:
        user: { $ref: '#/components/schemas/Key' }
        created_at: { $ref: '#/components/schemas/Time' }
        used_bytes: { type: integer, minimum: 0 }
        quota_bytes: { type: integer, minimum: 0 }
        refuse_v0_tokens: { type: boolean }
        moved_to: { type: string, format: uri }
    AccountUpdate:
      type: object
      properties:
        refuse_v0_tokens: { oneOf: [{ type: boolean }, { type: 'null' }] }
        moved_to: { oneOf: [{ type: string, format: uri }, { type: 'null' }] }
        reopen: { type: boolean }
    Activity:
      type: object
      required: [at, kind, app, grant, device, member]
      properties:
        at: { $ref: '#/components/schemas/Time' }
        kind: { type: string }
        app: { oneOf: [{ type: string }, { type: 'null' }] }
        grant: { oneOf: [{ type: string }, { type: 'null' }] }
        device: { oneOf: [{ $ref: '#/components/schemas/Key' }, { type: 'null' }] }
        member: { oneOf: [{ $ref: '#/components/schemas/Key' }, { type: 'null' }] }
    DeviceRequest:
      type: object
      required: [certificate]
      properties:
        certificate: { $ref: '#/components/schemas/Signed' }
    Device:
      type: object
      required: [key, name, capabilities, manage, created_at, expires_at, revoked_at]
      properties:
        key: { $ref: '#/components/schemas/Key' }
        name: { oneOf: [{ type: string }, { type: 'null' }] }
        capabilities: { $ref: '#/components/schemas/Capabilities' }
        manage: { type: boolean }
        created_at: { oneOf: [{ $ref: '#/components/schemas/Time' }, { type: 'null' }] }
        expires_at: { oneOf: [{ $ref: '#/components/schemas/Time' }, { type: 'null' }] }
        revoked_at: { oneOf: [{ $ref: '#/components/schemas/Time' }, { type: 'null' }] }
    DeviceStatusRequest:
      type: object
      required: [certificate, challenge]
      properties:
        certificate: { $ref: '#/components/schemas/Signed' }
        challenge: { $ref: '#/components/schemas/Hash' }
    DeviceStatusReply:
      type: object
      required: [status]
      properties:
        status: { $ref: '#/components/schemas/Signed' }
    TokenRequest:
      type: object
      required: [name, capabilities]
      properties:
        name: { type: string }
        capabilities: { $ref: '#/components/schemas/Capabilities' }
        lifetime: { oneOf: [{ $ref: '#/components/schemas/Seconds' }, { type: 'null' }] }
    TokenReply:
      type: object
      required: [token, grant]
      properties:
        token: { type: string }
        grant: { $ref: '#/components/schemas/Grant' }
    Entry:
      type: object
      required: [path, size, etag, modified_at]
      properties:
        path: { $ref: '#/components/schemas/Path' }
        size: { oneOf: [{ type: integer, minimum: 0 }, { type: 'null' }] }
        etag: { oneOf: [{ type: string }, { type: 'null' }] }
        modified_at: { oneOf: [{ $ref: '#/components/schemas/Time' }, { type: 'null' }] }
        mtime: { $ref: '#/components/schemas/Time' }
    TransferRequest:
      type: object
      required: [owner, from, to]
      properties:
        owner: { $ref: '#/components/schemas/Key' }
        from: { $ref: '#/components/schemas/Path' }
        to: { $ref: '#/components/schemas/Path' }
        overwrite: { type: boolean }
    Affected:
      type: object
      required: [files]
      properties:
        files: { type: integer, minimum: 0 }
        folders: { type: integer, minimum: 0 }
    Event:
      type: object
      required: [cursor, kind, owner, path, at, author, etag]
      properties:
        cursor: { type: integer, minimum: 0 }
        kind: { enum: [put, delete] }
        owner: { $ref: '#/components/schemas/Key' }
        path: { $ref: '#/components/schemas/Path' }
        at: { $ref: '#/components/schemas/Time' }
        author: { $ref: '#/components/schemas/Key' }
        etag: { oneOf: [{ type: string }, { type: 'null' }] }
    EventPage:
      type: object
      required: [items, cursor, more]
      properties:
        items: { type: array, items: { $ref: '#/components/schemas/Event' } }
        cursor: { type: integer, minimum: 0 }
        more: { type: boolean }
    ServiceTokenRequest:
      type: object
      required: [audience]
      properties:
        audience: { type: string }
        method: { oneOf: [{ type: string }, { type: 'null' }] }
        lifetime: { oneOf: [{ $ref: '#/components/schemas/Seconds' }, { type: 'null' }] }
    Pass:
      type: object
      required: [token, expires_at]
      properties:
        token: { type: string }
        expires_at: { $ref: '#/components/schemas/Time' }
    VoucherRequest:
      type: object
      required: [owner]
      properties:
        owner: { $ref: '#/components/schemas/Key' }
    VoucherReply:
      type: object
      required: [voucher]
      properties:
        voucher: { $ref: '#/components/schemas/Signed' }
    TicketRequest:
      type: object
      required: [kind, path]
      properties:
        kind: { enum: [file, events] }
        path: { $ref: '#/components/schemas/Path' }
    ShareRequest:
      type: object
      required: [path, kind]
      properties:
        path: { $ref: '#/components/schemas/Path' }
        kind: { enum: [join, read, both] }
        role: { oneOf: [{ $ref: '#/components/schemas/Role' }, { type: 'null' }] }
        lifetime: { oneOf: [{ $ref: '#/components/schemas/Seconds' }, { type: 'null' }] }
        uses: { oneOf: [{ type: integer, minimum: 0 }, { type: 'null' }] }
    Share:
      type: object
      required: [id, path, kind, role, expires_at, uses_left]
      properties:
        id: { type: string }
        path: { $ref: '#/components/schemas/Path' }
        kind: { enum: [join, read, both] }
        role: { $ref: '#/components/schemas/Role' }
        expires_at: { $ref: '#/components/schemas/Time' }
        uses_left: { oneOf: [{ type: integer, minimum: 0 }, { type: 'null' }] }
    ShareReply:
      type: object
      required: [secret, share]
      properties:
        secret: { type: string }
        share: { $ref: '#/components/schemas/Share' }
    Membership:
      type: object
      required: [member, path, role]
      properties:
        member: { $ref: '#/components/schemas/Key' }
        path: { $ref: '#/components/schemas/Path' }
        role: { $ref: '#/components/schemas/Role' }
    ActivityPage:
      type: object
      required: [items, next]
      properties:
        items: { type: array, items: { $ref: '#/components/schemas/Activity' } }
        next: { oneOf: [{ type: string }, { type: 'null' }] }
    GrantPage:
      type: object
      required: [items, next]
      properties:
        items: { type: array, items: { $ref: '#/components/schemas/Grant' } }
        next: { oneOf: [{ type: string }, { type: 'null' }] }
    DevicePage:
      type: object
      required: [items, next]
      properties:
        items: { type: array, items: { $ref: '#/components/schemas/Device' } }
        next: { oneOf: [{ type: string }, { type: 'null' }] }
    EntryPage:
      type: object
      required: [items, next]
      properties:
        items: { type: array, items: { $ref: '#/components/schemas/Entry' } }
        next: { oneOf: [{ type: string }, { type: 'null' }] }
    SharePage:
      type: object
      required: [items, next]
      properties:
        items: { type: array, items: { $ref: '#/components/schemas/Share' } }
        next: { oneOf: [{ type: string }, { type: 'null' }] }
    MemberPage:
      type: object
      required: [items, next]
      properties:
        items: { type: array, items: { $ref: '#/components/schemas/Membership' } }
        next: { oneOf: [{ type: string }, { type: 'null' }] }
    PubkyProof:
      type: object
      required: [grant, pop]
      properties:
        grant: { type: string }
        pop: { type: string }
