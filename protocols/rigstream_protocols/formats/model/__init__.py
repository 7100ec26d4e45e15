"""What every reader gives: a recording, with its streams, events and spikes."""
