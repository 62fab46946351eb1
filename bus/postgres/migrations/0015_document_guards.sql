-- needs code: 4

-- For a request whose If-Match names a document that it reads and does not write.
CREATE FUNCTION check_document_guard(p_rows json) RETURNS verdict[] LANGUAGE plpgsql AS $$ BEGIN RETURN ARRAY(
    SELECT (v.unit, 'document_guard', v.subject, NULL, NULL)::verdict FROM unnest(check_document(p_rows)) v
); END $$;

CREATE FUNCTION write_document_guard(json, integer[]) RETURNS void LANGUAGE plpgsql AS 'BEGIN END';
