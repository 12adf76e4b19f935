asyncapi: 3.0.0
info:
  title: Chronoloc live estimates
  version: 0.1.0
  description: >-
    What the service pushes, over a WebSocket and to an MQTT broker. Every message is JSON text but
    for the broker's status. Fields and message types may be added, so ignore those that you do not
    know.
  license:
    name: MIT OR Apache-2.0
defaultContentType: application/json

servers:
  service:
    host: 127.0.0.1:8080
    protocol: ws
    description: >-
      If the service has a token, give it as `Authorization: Bearer`; as the subprotocols
      `chronoloc` and `bearer.` + base64url(token), with no padding; or as `access_token`.
  broker:
    host: localhost:1883
    protocol: mqtt
    protocolVersion: 3.1.1
    description: >-
      The broker named by `--mqtt`. Every message but a fence event is retained, and an empty one
      clears its topic. In a name, `/ + # %` and whatever is no letter, digit or printable ASCII are percent-encoded.

channels:
  stream:
    address: /v1/networks/{network}/stream
    description: >-
      The latest estimate at once, then each new one. The client sends nothing. The service closes
      with 1000 when the network is deleted or renamed, 1001 when it stops and 1009 on a message over 1,024
      bytes, and drops a client that holds up a message for 10 s.
    servers: [{ $ref: "#/servers/service" }]
    parameters:
      network: { $ref: "#/components/parameters/network" }
    bindings:
      ws:
        method: GET
        query:
          type: object
          properties:
            nodes:
              type: string
              description: Only these nodes and bodies, separated by commas, and the links that touch them.
            node:
              type: string
              description: One more node, whose id may hold a comma. It may be repeated.
            max_hz:
              type: number
              minimum: 0.001
              description: At most this many estimates a second, always the newest.
            events_after:
              type: integer
              description: Begin with the stored fence events whose `id` is greater than this.
            access_token:
              type: string
    messages:
      estimate:
        payload:
          type: object
          required: [type, estimate]
          properties:
            type: { const: estimate }
            estimate: { $ref: "openapi.json#/components/schemas/Estimate" }
      gap:
        summary: The client fell behind, and the latest estimate follows; or another replica took the network.
        payload:
          type: object
          required: [type, skipped]
          properties:
            type: { const: gap }
            skipped: { type: integer, description: How many estimates it missed. }
            cause: { const: new_owner, description: Only after a change of owner. }
      fence_event:
        summary: An entry or exit. None is skipped, whatever `max_hz` is.
        payload:
          type: object
          required: [type, event]
          properties:
            type: { const: fence_event }
            event: { $ref: "openapi.json#/components/schemas/FenceEvent" }

  estimate:
    address: chronoloc/{network}/estimate
    servers: [{ $ref: "#/servers/broker" }]
    parameters:
      network: { $ref: "#/components/parameters/network" }
    messages:
      estimate:
        payload: { $ref: "openapi.json#/components/schemas/Estimate" }

  node:
    address: chronoloc/{network}/nodes/{id}
    servers: [{ $ref: "#/servers/broker" }]
    parameters:
      network: { $ref: "#/components/parameters/network" }
      id: { $ref: "#/components/parameters/id" }
    messages:
      node:
        summary: One node of the estimate, with the estimate's `time` added.
        payload: { $ref: "openapi.json#/components/schemas/NodeEstimate" }

  body:
    address: chronoloc/{network}/bodies/{id}
    servers: [{ $ref: "#/servers/broker" }]
    parameters:
      network: { $ref: "#/components/parameters/network" }
      id: { $ref: "#/components/parameters/id" }
    messages:
      body:
        summary: One body of the estimate, with its heading, and the estimate's `time` added.
        payload: { $ref: "openapi.json#/components/schemas/BodyEstimate" }

  location:
    address: chronoloc/{network}/locations/{id}
    servers: [{ $ref: "#/servers/broker" }]
    parameters:
      network: { $ref: "#/components/parameters/network" }
      id: { $ref: "#/components/parameters/id" }
    messages:
      location:
        summary: An omlox-style Location. It is cleared when the node loses its position.
        payload: { $ref: "openapi.json#/components/schemas/Location" }

  fence:
    address: chronoloc/{network}/fences/{fence}
    servers: [{ $ref: "#/servers/broker" }]
    parameters:
      network: { $ref: "#/components/parameters/network" }
      fence: { description: The fence's name. }
    messages:
      event:
        summary: An entry or exit, with QoS 1.
        payload: { $ref: "openapi.json#/components/schemas/FenceEvent" }

  status:
    address: chronoloc/status
    servers: [{ $ref: "#/servers/broker" }]
    messages:
      status:
        summary: Whether the service is connected. `offline` is also its last will.
        contentType: text/plain
        payload: { type: string, enum: [online, offline] }

operations:
  streamEstimates: { action: send, channel: { $ref: "#/channels/stream" } }
  publishEstimate: { action: send, channel: { $ref: "#/channels/estimate" } }
  publishNode: { action: send, channel: { $ref: "#/channels/node" } }
  publishBody: { action: send, channel: { $ref: "#/channels/body" } }
  publishLocation: { action: send, channel: { $ref: "#/channels/location" } }
  publishFenceEvent: { action: send, channel: { $ref: "#/channels/fence" } }
  publishStatus: { action: send, channel: { $ref: "#/channels/status" } }

components:
  parameters:
    network: { description: The network's name. }
    id: { description: "The node's id, or the body's name." }
