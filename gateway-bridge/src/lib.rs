//! Reads UWB boards over serial and sends their rounds to a Chronoloc service.
