"""The certificate checker: plain numpy that shares no numerical code with stage 2 or the engines."""
