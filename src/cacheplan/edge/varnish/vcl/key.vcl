
# --trim-key: the cache key leaves out the parts of the query that the policy's names left out.
# The origin still sees the whole URL of the request that fetches a copy.
sub vcl_hash {
    set req.http.Cacheplan-URL = req.url;
@TRIM_REQUEST@
}

sub cacheplan_restore_url {
    set req.url = req.http.Cacheplan-URL;
    unset req.http.Cacheplan-URL;
}

sub vcl_hit { call cacheplan_restore_url; }
sub vcl_miss { call cacheplan_restore_url; }
sub vcl_pass { call cacheplan_restore_url; }
sub vcl_pipe { set bereq.url = req.http.Cacheplan-URL; }
sub vcl_purge { call cacheplan_restore_url; }

sub vcl_synth {
    # A redirect from vcl_recv passes through vcl_hash too.
    if (req.http.Cacheplan-URL) {
        call cacheplan_restore_url;
    }
}

sub vcl_backend_fetch {
    if (bereq.retries > 0 && bereq.http.Cacheplan-URL && !bereq.uncacheable) {
        set bereq.url = bereq.http.Cacheplan-URL;
    }
    unset bereq.http.Cacheplan-URL;
}

sub vcl_backend_response {
    # A ban on a URL that you store with the copy must name the copy as its key does.
    if (!bereq.uncacheable) {
        set bereq.http.Cacheplan-URL = bereq.url;
@TRIM_FETCH@
    }
}
